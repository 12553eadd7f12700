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
from functools import partial
from pathlib import Path
from typing import Any

from _gpdask_cli.parser import build_parser
from gpdask.notices import GpdaskWarning, WarningNote, brief, logger
from gpdask.storage.locate import locate

#: The flags that name a file or a URL.
_PLACES = "file scan at grid mask background barriers azimuth output plot report"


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


def _log_warning(show: Callable[..., None], message: Any, category: type, *where: Any) -> None:
    if issubclass(category, GpdaskWarning):
        logger.warning(str(message))
    else:
        show(message, category, *where)


def _locate_files(options: Namespace) -> None:
    """Replace each name of a file or a URL among the flags by its `Location`."""
    given = vars(options)
    for name in _PLACES.split():
        hull = name == "mask" and given.get(name) == "hull" and not Path("hull").is_file()
        if isinstance(given.get(name), str) and not hull:
            given[name] = locate(given[name], options.storage_options)
    if "raster" in given:
        options.raster = [(n, locate(spec, options.storage_options)) for n, spec in options.raster]


@contextmanager
def _reporting(handler: logging.Handler) -> Iterator[None]:
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            # Those of this process were logged already, but a worker's come only as warnings.
            warnings.simplefilter("always", GpdaskWarning)
            warnings.showwarning = partial(_log_warning, warnings.showwarning)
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
            _locate_files(options)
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
