"""Inputs that every worker can read: by itself if it sees the same file, or else from the client.

Such a worker asks by an event of the scheduler's, and the client answers with `Client.run`. So
its task can run again on any worker, as it could not from data that the client had scattered.
"""

import copy
import queue
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import IO, Any, Self
from weakref import WeakKeyDictionary

from gpdask.notices import logger
from gpdask.storage.location import FileStamp, Location, StorageError
from gpdask.storage.ranges import open_ranges

#: Seconds for which a worker waits for the client's answer.
PATIENCE = 180.0
_PROCESS = f"gpdask-{uuid.uuid4().hex}"
_REQUESTS = ("read", "names", "files", "exists")

#: In the client: what the workers of each `Client` may ask for.
_offered: WeakKeyDictionary[Any, dict[str, "SharedInput"]] = WeakKeyDictionary()
_answering = ThreadPoolExecutor(4, "gpdask-relay")
#: On a worker: the answers that it waits for, and whether it sees each input itself.
_waiting: dict[str, queue.SimpleQueue[Any]] = {}
_seen: dict[str, bool] = {}


def _running(module: str, kind: str) -> list[Any]:
    """This process's clients or workers. Zarr's threads cannot ask Dask for the current one."""
    instances = getattr(getattr(sys.modules.get(module), kind, None), "_instances", ())
    states = ((one, getattr(one.status, "name", one.status)) for one in list(instances))
    return [one for one, state in states if state in ("running", "paused", "closing_gracefully")]


def _deliver(request: str, answer: Any) -> None:
    if (waiting := _waiting.get(request)) is not None:
        waiting.put(answer)


def _wait(answers: queue.SimpleQueue[Any], worker: Any) -> Any:
    """The client's answer. A client that has left gives none, but its tasks are cancelled."""
    key = getattr(sys.modules["distributed.worker"].thread_state, "key", None)
    for _ in range(int(4 * PATIENCE)):
        with suppress(queue.Empty):
            return answers.get(timeout=0.25)
        tasks = [task for task in list(worker.state.executing) if key in (None, task.key)]
        if tasks and all(task.state == "cancelled" for task in tasks):
            break
    raise queue.Empty


def _answer(client: Any, event: Any) -> None:
    request = event[1]
    try:
        if (shared := _offered[client].get(request["token"])) is None:
            raise StorageError("the client no longer has this input; read it again")
        answer = shared.answer(request["key"], request["method"], request["arguments"])
    except Exception as error:
        answer = error
    with suppress(Exception):  # the worker has died, and another will ask
        client.run(_deliver, request["id"], answer, workers=[request["worker"]])


def _on_request(client: Any, event: Any) -> None:
    _answering.submit(_answer, client, event)  # the client's event loop must not wait for a file


class SharedInput:
    """A file or a Zarr store as it is now, for tasks to read wherever they run.

    The size and version of the file, or of the store's file ``marker``, tell it from another of
    its name. ``owner`` is kept alive with it in this process, as a temporary folder must be, and
    ``shown`` is the name that errors give it. Files that are named by their checksums need not be
    ``versioned``.
    """

    def __init__(
        self,
        place: Location,
        marker: str = "",
        owner: Any = None,
        shown: str = "",
        versioned: bool = True,
    ) -> None:
        self._shown = shown or str(place)
        self._place, self._marker, self._owner = place, marker, owner
        self._stamp, self._versioned, self._key = (place / marker).stamp(), versioned, ""
        self._token, self._home, self._told = uuid.uuid4().hex, _PROCESS, False

    def __str__(self) -> str:
        return f"{self._shown}/{self._key}" if self._key else self._shown

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __truediv__(self, key: str) -> Self:
        child = copy.copy(self)
        child._key = "/".join(filter(None, (self._key, key)))
        return child

    def __dask_tokenize__(self) -> Any:
        return self._token, self._key

    def __getstate__(self) -> dict[str, Any]:
        # It is about to leave for a cluster, which may be newer than it is.
        for client in _running("distributed.client", "Client") if self._home == _PROCESS else ():
            if client not in _offered:
                _offered[client] = {}
                client.subscribe_topic(_PROCESS, partial(_on_request, client))
            _offered[client].setdefault(self._token, self)
        return vars(self) | {"_owner": None}

    def _is_unchanged(self) -> bool:
        try:
            return (self._place / self._marker).stamp() == self._stamp or not self._versioned
        except (OSError, ImportError):
            if self._home == _PROCESS:
                raise
            return False

    def _check_unchanged(self) -> None:
        if not self._is_unchanged():
            raise StorageError(f"{self._shown} has changed since it was opened; read it again")

    def answer(self, key: str, method: str, arguments: Any) -> Any:
        """In the client: do what a worker asks."""
        if method not in _REQUESTS or ".." in key.split("/") or (key and not self._marker):
            raise StorageError(f"a worker may only read {self._shown}")
        if not self._told:
            self._told = True
            logger.info("a worker cannot reach an input, so its bytes pass through the client")
        self._check_unchanged()
        return getattr(self._place / key, method)(*arguments)

    def _ask(self, method: str, *arguments: Any) -> Any:
        if self._home != _PROCESS and self._token not in _seen:
            _seen[self._token] = self._is_unchanged()
        if self._home == _PROCESS or _seen[self._token]:
            return getattr(self._place / self._key, method)(*arguments)
        lost = f"a worker cannot reach {self._shown}"
        way_out = "put it where all workers can read it, such as a shared folder or a bucket"
        if not (workers := _running("distributed.worker", "Worker")):
            raise StorageError(f"{lost}, or it has changed; {way_out}")
        answers = _waiting[name := uuid.uuid4().hex] = queue.SimpleQueue[Any]()
        request = {"token": self._token, "key": self._key, "method": method, "arguments": arguments}
        try:
            workers[0].log_event(self._home, request | {"id": name, "worker": workers[0].address})
            answer = _wait(answers, workers[0])
        except queue.Empty:
            raise StorageError(f"{lost}, and its client does not answer; {way_out}") from None
        finally:
            del _waiting[name]
        if isinstance(answer, Exception):
            raise answer
        return answer

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        """As `Location.read`."""
        return self._ask("read", start, end)  # type: ignore[no-any-return]

    def names(self) -> list[str]:
        """As `Location.names`."""
        return list(self._ask("names"))

    def files(self) -> dict[str, FileStamp]:
        """As `Location.files`."""
        return dict(self._ask("files"))

    def exists(self) -> bool:
        """As `Location.exists`."""
        return bool(self._ask("exists"))

    def open(self, mode: str = "rb") -> IO[bytes]:
        """The file, to read, if it has not changed."""
        if self._home == _PROCESS:
            self._check_unchanged()
        elif _seen.get(self._token):
            _seen[self._token] = self._is_unchanged()
        return open_ranges(self.read, self._stamp.size, str(self))
