"""Load results from a file."""

from .._files import PathLike
from ..inference.fitted_model import FittedModel
from ..io._fits import read
from ..model.hurdle import HurdleParts
from .hurdle_results import HurdleResults
from .results import Results


def load(path: PathLike) -> Results:
    """Load the fit, with its data, that :meth:`Results.save` wrote to ``path``.

    The file may come from this release or any earlier one. No code from it is executed.

    Examples
    --------
    >>> import bpst
    >>> square = bpst.datasets.square()
    >>> res = bpst.fit_formula("response ~ z1 + center(z2)", square.sample(), domain=square.domain)
    >>> res.save(tmp_path / "bowl.bpst")
    >>> load(tmp_path / "bowl.bpst").summary() == res.summary()
    True
    """
    if isinstance(saved := read(path), FittedModel):
        return Results(saved)
    fits, family = saved
    return HurdleResults(HurdleParts(*map(Results, fits)), family)
