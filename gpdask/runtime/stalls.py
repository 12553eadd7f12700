"""Find out why a wait on a cluster does not end."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from gpdask.notices import warn

#: Seconds for which a cause lasts before it is told of.
PATIENCE = 30.0
#: Seconds of `_DEADLOCK` after which the job is given up.
GIVE_UP = 300.0

_DEADLOCK = "a worker is paused for want of memory, and no task runs that could free any"


def listed_workers(client: Any, seconds: float) -> dict[str, Any] | None:
    """The scheduler's record of each worker, or None if it gives none in so many seconds."""
    try:
        answer = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=seconds)
        return dict(answer["workers"])
    except Exception:  # a client that is closing fails in many ways
        return None


def _task_counts(workers: Mapping[str, Any]) -> list[dict[str, int]]:
    return [worker["metrics"].get("task_counts", {}) for worker in workers.values()]


def _cause(workers: Mapping[str, Any], before: Mapping[str, Any]) -> str | None:
    """What holds the cluster up, from the scheduler's record of its workers now and ``before``."""
    if not workers:
        return "the cluster has no worker; start one, or look at its queue"
    states, counts = [worker["status"] for worker in workers.values()], _task_counts(workers)
    busy = any(count.get("executing") or count.get("long-running") for count in counts)
    if "paused" in states and not busy and counts == _task_counts(before):
        return _DEADLOCK
    if "running" not in states:
        return "every worker is paused, as for want of memory; give them more"
    for at, worker in workers.items():
        # The scheduler's clock may differ from ours, so the age of a heartbeat is not known.
        if at in before and worker["last_seen"] == before[at]["last_seen"]:
            return f"the worker at {at} does not answer; look at its log and its host"
    return None


def monitor(
    client: Any, over: threading.Event, brief: bool, give_up: Callable[[Exception], None]
) -> None:
    """Warn, at ever longer intervals, of what keeps a wait from ending, until it is ``over``.

    A wait that should be ``brief`` is told of even if the cluster looks well.
    """
    workers: dict[str, Any] = {}
    lasting, due = None, PATIENCE
    looked = since = time.monotonic()
    while not over.wait(PATIENCE / 6):
        if (listed := listed_workers(client, PATIENCE)) is not None:
            cause, workers = _cause(listed, workers), listed
        elif client.status == "running":
            cause = "the scheduler does not answer; look at its log and its host"
        else:  # the wait itself ends when the scheduler is lost
            return
        if brief and not cause:
            cause = "a worker does not answer; look at its log"
        if cause != lasting:
            lasting, since, due = cause, looked, PATIENCE
        looked = time.monotonic()
        if cause is None or over.is_set():
            continue
        if cause == _DEADLOCK and looked - since >= GIVE_UP:
            give_up(MemoryError(f"for {GIVE_UP:g} s {cause}; give the workers more memory"))
        if looked - since >= due:
            warn(f"still waiting after {due:g} s, as {cause}. Ctrl-C ends the wait")
            due *= 2
