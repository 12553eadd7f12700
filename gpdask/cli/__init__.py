"""The ``gpdask`` command. Nothing heavy is imported until the arguments have been read."""

import importlib
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpdask.cli.parser import build_parser
from gpdask.notices import GpdaskWarning, logger


@contextmanager
def _reporting(quiet: bool) -> Iterator[None]:
    """Print the library's notes once each, as plain lines."""
    handler, level = logging.StreamHandler(), logger.level
    handler.setFormatter(logging.Formatter("gpdask: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GpdaskWarning)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = build_parser().parse_args(arguments)
    try:
        with _reporting(options.quiet):
            importlib.import_module(f"gpdask.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        print("gpdask: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError, RuntimeError, EOFError) as error:
        if options.traceback:
            raise
        print(f"gpdask: error: {error}", file=sys.stderr)
        return 1
    return 0
