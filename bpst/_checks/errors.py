"""The exception hierarchy and the warning category."""

from .messages import Message, MessageLike


class BPSTError(ValueError):
    """The base class of bpst's exceptions."""

    parameter: str | None = None
    """The name of the offending parameter, or None if no single parameter is at fault."""
    code: str | None = None
    """A stable identifier of the cause, where the class and the parameter do not determine it."""

    def __init__(
        self, message: MessageLike, parameter: str | None = None, code: str | None = None
    ) -> None:
        super().__init__(Message(message))
        self.parameter, self.code = parameter or self.parameter, code or self.code


class ParameterError(BPSTError):
    """An option has an invalid value."""


class FormulaError(ParameterError):
    """A formula is malformed, or uses a function that is not allowed."""

    parameter = "formula"


class UnsupportedCombinationError(ParameterError):
    """Two valid features cannot be combined. ``code`` names both, as in ``"bounds+offset"``."""


class DataError(BPSTError):
    """The observations are malformed, or do not suit the model."""


class ConvergenceError(BPSTError):
    """An iterative method did not converge."""


class BPSTWarning(UserWarning):
    """Input was repaired, assumed or dropped, or a result may be unreliable."""

    code: str | None
    """A stable identifier of the diagnostic, such as ``"duplicate_observations"``, or None."""

    def __init__(self, message: MessageLike, code: str | None = None) -> None:
        super().__init__(text := Message(message, code))
        self.code = text.code
