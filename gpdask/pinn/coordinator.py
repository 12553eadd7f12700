"""Sends a job to Dask, and lets training go on until its result is back."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from gpdask.notices import logger
from gpdask.runtime.scheduler import active_client, is_nested

#: Seconds after which a job counts as lost, and another is sent.
PATIENCE = 120.0


def _on_a_thread(job: Callable[[], Any]) -> Future[Any]:
    """Run ``job`` on a daemon thread, which cannot hold up exit, and return its future.

    Inside a Dask task the job runs at once, as every worker may be busy with a task like this one.
    """
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    future.set_running_or_notify_cancel()
    if is_nested():
        work()
    else:
        threading.Thread(target=work, daemon=True, name="gpdask-coordinator").start()
    return future


class Coordinator:
    """Runs at most one background job. Failures are recorded in ``failures``, never raised."""

    def __init__(self) -> None:
        self._future: Any = None
        self._sent = 0.0
        self.failures: list[str] = []

    @property
    def waiting(self) -> bool:
        """Whether a job has been submitted and not yet collected."""
        return self._future is not None

    def submit(self, job: Callable[[], Any]) -> None:
        """Send ``job`` to the active cluster, or else start it here."""
        self._sent = time.monotonic()
        try:
            client = active_client()
            self._future = _on_a_thread(job) if client is None else client.submit(job, pure=False)
        except Exception as error:
            self._fail(repr(error))

    def collect(self, wait: bool = False) -> Any:
        """Return the job's result if it has finished, and otherwise None."""
        if self._future is None:
            return None
        left = PATIENCE - (time.monotonic() - self._sent)
        if not self._future.done() and not wait and left > 0:
            return None
        try:
            # A finished result may have died with its worker, so even this wait has an end.
            result = self._future.result(max(left, 0.0) if wait else 2.0 * self._future.done())
        except TimeoutError:
            if wait or left <= 0:
                self._fail(f"no result after {PATIENCE:g} s")
            return None
        except Exception as error:
            self._fail(repr(error))
            return None
        self._future = None
        return result

    def _fail(self, reason: str) -> None:
        logger.info("a kriging of the residual failed, and training goes on: %s", reason)
        self.failures.append(reason)
        self.cancel()

    def cancel(self) -> None:
        """Cancel the pending job, if there is one."""
        future, self._future = self._future, None
        if future is not None:
            with suppress(Exception):  # the scheduler may be gone
                future.cancel()
