"""How the library reports what it chose and what it changed."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

logger = logging.getLogger("gpdask")
logger.addHandler(logging.NullHandler())

_deferred: ContextVar["DeferredNotes | None"] = ContextVar("deferred", default=None)


class GpdaskWarning(UserWarning):
    """The data or the model had to be altered, or the result may be unreliable."""


def brief(value: object, most: int = 120) -> str:
    """``value`` as text, with its middle cut out if it is too long for a message."""
    text, half = str(value), most // 2
    return text if len(text) <= most else f"{text[:half]} … {text[-half:]}"


def warn(message: str) -> None:
    """Log ``message`` and raise it as a warning at the first line outside the package."""
    if (deferred := _deferred.get()) is not None:
        deferred.warn(message)
        return
    logger.warning(message)
    worker = sys.modules.get("distributed.worker")
    if worker and hasattr(worker.thread_state, "key"):  # nobody reads a worker's own warnings
        worker.warn(message, GpdaskWarning)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpdask."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, GpdaskWarning, stacklevel=level)


class WarningNote(str):
    """A note that was a warning, so that a report can put it first."""

    __slots__ = ()


def record_notes(notes: list[str]) -> dict[str, Any]:
    """The entries of a saved model: the notes, and the positions of the warnings among them."""
    warned = [at for at, note in enumerate(notes) if isinstance(note, WarningNote)]
    return {"notes": [*map(str, notes)], "doubts": warned}


def restore_notes(record: dict[str, Any]) -> list[str]:
    """The inverse of `record_notes`. Earlier models did not tell which notes were warnings."""
    warned = record.get("doubts", ())
    return [WarningNote(note) if at in warned else note for at, note in enumerate(record["notes"])]


class Notes(list[str]):
    """The choices made during one fit. They end up in the attributes of every map."""

    def __init__(self, silent: bool = False) -> None:
        """With ``silent``, notes are recorded but not logged or raised, as for repeated work."""
        self._silent = silent

    def tell(self, message: str) -> None:
        """Record and log a routine choice."""
        self.append(message)
        if self._silent:
            return
        if (deferred := _deferred.get()) is not None:
            deferred.tell(message)
        else:
            logger.info(message)

    def warn(self, message: str) -> None:
        """Record something that the user should not miss, and raise it as a warning."""
        self.append(WarningNote(message))
        if not self._silent:
            warn(message)


class DeferredNotes(Notes):
    """The notes of a part of a fit, kept silent until it is known whether that part is used."""

    def __init__(self, prefix: str = "") -> None:
        super().__init__(silent=True)
        self._prefix = prefix

    @property
    def warnings(self) -> list[str]:
        """The notes that are warnings."""
        return [message for message in self if isinstance(message, WarningNote)]

    def replay(self, notes: Notes, prefix: str | None = None) -> None:
        """Log or raise through ``notes``, after ``prefix``, each message that it lacks so far."""
        prefix = self._prefix if prefix is None else prefix
        for message in self:
            if prefix + message not in notes:
                (notes.warn if isinstance(message, WarningNote) else notes.tell)(prefix + message)


@contextmanager
def deferring_to(notes: DeferredNotes) -> Iterator[None]:
    """Divert the block's notes and warnings into ``notes``, as for a fit that may be discarded."""
    token = _deferred.set(notes)
    try:
        yield
    finally:
        _deferred.reset(token)
