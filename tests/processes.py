"""Commands in processes of their own, on loopback, ended by their ids."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

GPDASK = [str(Path(sys.executable).with_name("gpdask"))]
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def family(process):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def alive(processes):
    def running(member):
        with suppress(psutil.NoSuchProcess):
            return member.is_running() and member.status() != psutil.STATUS_ZOMBIE

    return [member for member in processes if running(member)]


def listening(processes):
    name = "net_connections" if psutil.version_info >= (6,) else "connections"
    found = (
        c for member in alive(processes) for c in getattr(member, name)() if c.status == "LISTEN"
    )
    return [connection.laddr.ip for connection in found]


@contextmanager
def started(command, folder):
    """Its output goes to ``folder/log``."""
    folder.mkdir(exist_ok=True)
    # A suite that runs in the background ignores Ctrl-C, which the command would inherit.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=folder, env=ENVIRONMENT, stdout=log, stderr=log, start_new_session=True
        )
    signal.signal(signal.SIGINT, before)
    try:
        yield process
    finally:
        for member in family(process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()
