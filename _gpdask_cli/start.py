"""The entry point of the ``gpdask`` command, tuned for a process that does nothing else."""

import atexit
import gc
import os
import sys

from _gpdask_cli.parser import build_parser


def _leave(statuses: list[int]) -> None:
    """After a success, exit at once, without the time that Python takes to tear modules down."""
    if statuses == [0]:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def _collect_again() -> None:
    gc.freeze()
    gc.enable()


def console() -> int:
    """Run the command of ``sys.argv``, and return its exit status."""
    options, statuses = build_parser().parse_args(), list[int]()
    atexit.register(_leave, statuses)  # the first to register runs last
    gc.disable()  # imports leave little garbage, yet the search for it slows them down
    try:
        from gpdask.cli import run
    except KeyboardInterrupt:
        return 130
    statuses.append(run(options, loaded=_collect_again))
    return statuses[0]
