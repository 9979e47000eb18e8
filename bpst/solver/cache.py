"""The posterior of a finished fit, kept for later queries.

A factorization is far larger than the results of its fit. So only the last few are kept, and none
is saved or pickled. A fit without one recomputes it from its data, once.
"""

import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from .least_squares import FactorCache
from .pirls import PirlsState
from .posterior import Posterior

_CAPACITY = 2  # the two parts of a hurdle model are queried in turn
_FILLED: deque[weakref.ref[PosteriorCache]] = deque()


class PosteriorCache:
    """Holds the final PIRLS state of one fit and its posterior, or nothing."""

    def __init__(self) -> None:
        self.entry: tuple[PirlsState, Posterior] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PosteriorCache, ()

    def store(self, state: PirlsState, posterior: Posterior) -> PosteriorCache:
        release_posteriors(keep=_CAPACITY - 1)
        state.problem.workspace.prior = FactorCache()  # few queries need the prior's factor
        self.entry = state, posterior
        _FILLED.append(weakref.ref(self))
        return self

    def get_entry(self, initialize: Callable[[], PirlsState]) -> tuple[PirlsState, Posterior]:
        """Return the entry, which ``initialize`` recomputes if it is missing."""
        if (entry := self.entry) is None:
            self.store(*(entry := ((state := initialize()), state.solve())))
        return entry


def release_posteriors(keep: int = 0) -> None:
    """Empty all caches but the last ``keep``."""
    with suppress(IndexError):  # another thread may empty the queue first
        while len(_FILLED) > keep:
            if cache := _FILLED.popleft()():
                cache.entry = None
