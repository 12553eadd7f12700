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

_held: ContextVar["PutOff | None"] = ContextVar("held", default=None)


class GpdaskWarning(UserWarning):
    """The data or the model had to be altered, or the result deserves doubt."""


def brief(value: object, most: int = 120) -> str:
    """``value`` as text, with its middle cut out if it is too long for a message."""
    text, half = str(value), most // 2
    return text if len(text) <= most else f"{text[:half]} … {text[-half:]}"


def warn(message: str) -> None:
    """Log ``message`` and raise it as a warning at the first line outside the package."""
    if (held := _held.get()) is not None:
        held.warn(message)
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


class Doubt(str):
    """A note that was a warning, so that a report can put it first."""

    __slots__ = ()


def record_notes(notes: list[str]) -> dict[str, Any]:
    """The entries of a saved model."""
    doubts = [at for at, own in enumerate(notes) if isinstance(own, Doubt)]
    return {"notes": [*map(str, notes)], "doubts": doubts}


def restore_notes(found: dict[str, Any]) -> list[str]:
    """The inverse of `record_notes`. Earlier models did not tell which notes were warnings."""
    doubts = found.get("doubts", ())
    return [Doubt(own) if at in doubts else own for at, own in enumerate(found["notes"])]


class Notes(list[str]):
    """The choices made during one fit. They end up in the attributes of every map."""

    def __init__(self, silent: bool = False) -> None:
        """``silent`` is for work that was done, and told of, before."""
        self._silent = silent

    def tell(self, message: str) -> None:
        """Record a routine choice."""
        self.append(message)
        if self._silent:
            return
        if (held := _held.get()) is not None:
            held.tell(message)
        else:
            logger.info(message)

    def warn(self, message: str) -> None:
        """Record something that the user should not miss."""
        self.append(Doubt(message))
        if not self._silent:
            warn(message)


class PutOff(Notes):
    """The notes of a part of a fit, kept until it is known whether they are to be told."""

    def __init__(self, prefix: str = "") -> None:
        super().__init__(silent=True)
        self._prefix = prefix

    @property
    def warnings(self) -> list[str]:
        """Those that the user should not miss."""
        return [message for message in self if isinstance(message, Doubt)]

    def pass_on(self, notes: Notes, prefix: str | None = None) -> None:
        """Tell those that are new."""
        prefix = self._prefix if prefix is None else prefix
        for message in self:
            if prefix + message not in notes:
                (notes.warn if isinstance(message, Doubt) else notes.tell)(prefix + message)


@contextmanager
def held_back(notes: PutOff) -> Iterator[None]:
    """Keep in ``notes`` what would be told in the block, as by a fit that may not be used."""
    token = _held.set(notes)
    try:
        yield
    finally:
        _held.reset(token)
