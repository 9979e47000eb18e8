"""Context managers that identify errors and warnings by attribute instead of by wording.

``match`` is for what a message must quote: a value, a column, an option or a line number.
"""

import re
from contextlib import contextmanager

import pytest

import bpst


def expect_error(error_class, parameter=None, code=None, match=None):
    """Require an exception of a given class, with the given ``parameter`` and ``code`` if any."""
    return pytest.raises(
        error_class,
        match=match,
        check=lambda error: parameter in (None, error.parameter) and code in (None, error.code),
    )


@contextmanager
def expect_diagnostic(code, match=""):
    """Require a BPSTWarning with a given code, and yield the recorded warnings."""
    with pytest.warns(bpst.BPSTWarning) as records:
        yield records
    messages = [record.message for record in records]
    assert any(getattr(m, "code", None) == code and re.search(match, str(m)) for m in messages), (
        messages
    )
