"""The commands. ``_gpdask_cli`` parses the flags, and `run` calls the module of that name here.

The other modules are the steps that commands share, in the order of `krige`: `measurements`,
`target_grid` or `target_points`, `fingerprint`, `cluster`, `model` and `results`.
"""

import importlib
import logging
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from _gpdask_cli.parser import build_parser
from gpdask.notices import GpdaskWarning, WarningNote, brief, logger


class _NotePrinter(logging.StreamHandler):  # type: ignore[type-arg]
    """Prints the library's notes as plain lines, and keeps them for the report."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("gpdask: %(message)s"))
        self.quiet = quiet
        self.notes: list[str] = []
        self._seen: set[tuple[bool, str]] = set()

    def emit(self, record: logging.LogRecord) -> None:
        serious = record.levelno >= logging.WARNING
        if (seen := (serious, record.getMessage())) not in self._seen:
            self._seen.add(seen)
            self.notes.append(WarningNote(seen[1]) if serious else seen[1])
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


def run(options: Namespace, loaded: Callable[[], None] = lambda: None) -> int:
    """Run a parsed command, and return its exit status. ``loaded`` is called after its imports."""
    options.printer = _NotePrinter(options.quiet)
    try:
        with _reporting(options.printer), _tidy_on_termination():
            command = importlib.import_module(f"gpdask.cli.{options.command}")
            loaded()
            command.run(options)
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
    return run(build_parser().parse_args(arguments))
