"""Messages that name options in the syntax of the caller: Python or the command line.

Write ``t"Pass {Option('adaptive', True)}."`` wherever a message is expected. A `Message` is a
string in Python syntax, so it is stored and saved as plain text. `render_message` gives the syntax
of the current caller.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from string.templatelib import Template, convert
from typing import NamedTuple, Self

type MessageLike = str | Template

_FLAG_NAMES: ContextVar[Collection[str]] = ContextVar("flag_names", default=())


class Option(NamedTuple):
    """A reference to a parameter, and optionally to its value."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        return self.name if self.value is ... else f"{self.name}={self.value!r}"

    def format_flag(self) -> str:
        """Return the command-line syntax."""
        flag = self.name.replace("_", "-")
        if self.value is ... or self.value is True:
            return f"--{flag}"
        return f"--no-{flag}" if self.value is False else f"--{flag} {self.value}"


class Message(str):
    """Text in Python syntax that retains its `Option` references and a diagnostic code."""

    parts: tuple[str | Option, ...]
    code: str | None

    def __new__(cls, source: MessageLike, code: str | None = None) -> Self:
        parts = tuple(_iterate_parts(source))
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts, message.code = parts, code or getattr(source, "code", None)
        return message


def _iterate_parts(source: MessageLike) -> Iterator[str | Option]:
    if not isinstance(source, Template):
        yield from source.parts if isinstance(source, Message) else [source]
        return
    for item in source:
        if isinstance(item, str):
            yield item
        elif isinstance(item.value, Option):
            yield item.value
        elif isinstance(item.value, Message | Template):
            yield from _iterate_parts(item.value)
        else:
            yield format(convert(item.value, item.conversion), item.format_spec)


@contextmanager
def use_flag_syntax(names: Collection[str]) -> Iterator[None]:
    """Make `render_message` write the parameters in ``names`` as command-line flags."""
    token = _FLAG_NAMES.set(names)
    try:
        yield
    finally:
        _FLAG_NAMES.reset(token)


def render_message(source: MessageLike | BaseException) -> str:
    """Return a message, or that of an exception or warning, in the current caller's syntax."""
    if isinstance(source, BaseException):
        source = get_message(source)
    flags, parts = _FLAG_NAMES.get(), _iterate_parts(source)
    texts = (p.format_flag() if isinstance(p, Option) and p.name in flags else p for p in parts)
    return "".join(map(str, texts))


def get_message(error: BaseException) -> str:
    """Return the `Message` of an exception, or its plain text if it has none."""
    return next((item for item in error.args if isinstance(item, Message)), str(error))
