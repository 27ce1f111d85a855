"""Text that remembers which of its words are options, so a front end can use its own names."""

from __future__ import annotations

from typing import NamedTuple


class Fragment(NamedTuple):
    """Some words, which may name an ``option``, or read otherwise in a ``command``."""

    text: str
    option: str | None = None
    value: object = None
    command: str | None = None


class Message(str):
    """A message as Python users read it, with its parts. Join messages with ``+``."""

    parts: tuple[Fragment, ...]

    @classmethod
    def of(cls, *pieces: object) -> Message:
        """Join parts, text, other messages, and the messages of errors and warnings."""
        parts: list[Fragment] = []
        for piece in pieces:
            if isinstance(piece, BaseException) and len(piece.args) == 1:
                piece = piece.args[0] if isinstance(piece.args[0], Message) else piece
            if isinstance(piece, Message):
                parts += piece.parts
            else:
                parts.append(piece if isinstance(piece, Fragment) else Fragment(str(piece)))
        message = cls("".join(part.text for part in parts))
        message.parts = tuple(parts)
        return message

    def __add__(self, other: str) -> Message:
        return Message.of(self, other)

    def __radd__(self, other: str) -> Message:
        return Message.of(other, self)


def option(name: str, value: object = None, *, text: str | None = None) -> Message:
    """Name an option, and perhaps a value. ``text`` replaces the usual ``name=value``."""
    return Message.of(
        Fragment(text or (name if value is None else f"{name}={value!r}"), name, value)
    )


def python_only(text: str) -> Message:
    """Mark advice that only a Python program can follow."""
    return either(text, "")


def either(python: str, command: str) -> Message:
    """Word something one way for a Python program, and another for the command line."""
    return Message.of(Fragment(python, command=command))
