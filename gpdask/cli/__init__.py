"""The ``gpdask`` command. Nothing heavy is imported until the arguments have been read."""

import atexit
import gc
import importlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from gpdask.cli.parser import build_parser
from gpdask.notices import GpdaskWarning, brief, logger


class _Told(logging.StreamHandler):  # type: ignore[type-arg]
    """Prints the library's notes as plain lines, and keeps them for the report."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("gpdask: %(message)s"))
        self.quiet = quiet
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        serious = record.levelno >= logging.WARNING
        own = self.warnings if serious else self.lines
        if record.getMessage() not in own:
            own.append(record.getMessage())
            if serious or not self.quiet:
                super().emit(record)


@contextmanager
def _reporting(handler: logging.Handler) -> Iterator[None]:
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GpdaskWarning)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """A batch queue ends a job with SIGTERM, which should clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _load(command: str, alone: bool) -> ModuleType:
    """A command's module. Imports leave little garbage, yet the search for it slows them down."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"gpdask.cli.{command}")
    finally:
        if alone:
            gc.freeze()
        if collecting:
            gc.enable()


def _run(arguments: Sequence[str] | None, alone: bool) -> int:
    options = build_parser().parse_args(arguments)
    options.told = _Told(options.quiet)
    try:
        with _reporting(options.told), _tidy_on_termination():
            _load(options.command, alone).run(options)
    except KeyboardInterrupt:
        print("gpdask: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError, RuntimeError, EOFError, ImportError) as error:
        if options.traceback:
            raise
        print(f"gpdask: error: {brief(error, 3000) or type(error).__name__}", file=sys.stderr)
        return 1
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    return _run(arguments, alone=False)


def _leave(statuses: list[int]) -> None:
    if statuses == [0]:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def console() -> int:
    """`main`, for a process that does nothing else, and so need not take its modules apart."""
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # the first to register runs last
    statuses.append(_run(None, alone=True))
    return statuses[0]
