"""The ``bpst`` command."""

import sys
import warnings
from collections.abc import Sequence

from .._checks.errors import BPSTWarning
from .._checks.messages import render_message, use_flag_syntax
from ._arguments import make_parser
lazy from . import _commands

__all__ = ["main"]


def _report(level: str, message: str | BaseException) -> None:
    print(f"{level}: {render_message(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Return 0, 1 after printing an input error, or 130 if interrupted."""
    args = make_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # a Windows pipe may lack Greek letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings(), use_flag_syntax(vars(args)):
        warnings.simplefilter("default", BPSTWarning)
        warnings.showwarning = lambda message, *_: _report("warning", message)
        try:
            getattr(_commands, f"run_{args.command}")(args)
        except (ValueError, OSError, ImportError) as error:
            _report("error", error)
            return 1
        except MemoryError:
            _report("error", "Out of memory. Use fewer rows, triangles or levels.")
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
