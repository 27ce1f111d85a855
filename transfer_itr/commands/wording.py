"""The library's messages in the command line's terms."""

from __future__ import annotations

from dataclasses import fields

from itr_core.errors import SolverFailedError
from itr_core.message import Fragment, Message
from transfer_itr.commands.options import FitOptions

_FLAGS = {field.name: "--" + field.name.replace("_", "-") for field in fields(FitOptions)}
_FLAGS |= {"n_jobs": "--jobs", "then": "--then", "otherwise": "--otherwise"}


def for_command_line(message: object) -> str:
    """Name flags in place of Python arguments, and leave out what only Python can act on."""
    return "".join(_spell(part) for part in Message.of(message).parts)


def _spell(part: Fragment) -> str:
    if part.command is not None:
        return part.command
    if part.option not in _FLAGS:
        return part.text
    flag = _FLAGS[part.option]
    return flag if part.value is None else f"{flag} {part.value}"


def explain(error: Exception) -> str:
    """Return a short message for any failure."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'A file'}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows or columns, or a larger machine."
    if isinstance(error, ValueError | OSError | SolverFailedError):
        return for_command_line(error)
    return (
        f"unexpected {type(error).__name__}: {error}. This is a fault in transfer-itr; set "
        "TRANSFER_ITR_DEBUG=1 to see where."
    )
