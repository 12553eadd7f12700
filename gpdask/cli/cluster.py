"""Start or join the cluster that the flags ask for."""

import json
import logging
import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT

from gpdask.backend import device_memory, missing_gpu
from gpdask.runtime.resources import TILE_SHARE
from gpdask.runtime.scheduler import explain_deaths, progress, watching

# A scheduler runs any code that it is sent, so ours listen on loopback only.
_LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,  # faults reach the command as errors of their own
}


def cuda_keywords(options: Namespace, dedicated: bool = True) -> dict[str, Any]:
    """The keywords of ``LocalCUDACluster``. CuPy and Dask's deserialiser share one pool.

    With one each, neither could use what the other has freed. A GPU with no ``dedicated``
    memory shares the host's, and has nowhere to spill to.
    """
    size = options.rmm_pool or "256MB"  # it grows as needed
    pool = {"rmm_pool_size": size, "rmm_allocator_external_lib_list": ["cupy"]}
    # Tiles spill to the host early enough to leave room for the tasks that are running.
    limits: dict[str, Any] = {"device_memory_limit": TILE_SHARE} if dedicated else {}
    limits |= {"memory_limit": options.memory_limit or "auto"}
    return {**_LOCAL, "n_workers": options.workers, **limits, **pool}


def _start(options: Namespace) -> Any:
    if not options.gpu:
        from distributed import LocalCluster

        return LocalCluster(
            n_workers=options.workers,
            threads_per_worker=max(1, CPU_COUNT // options.workers),
            memory_limit=options.memory_limit or "auto",
            **_LOCAL,
        )
    if not device_memory():
        raise RuntimeError(f"--gpu needs a GPU on this machine, but {missing_gpu()}")
    try:
        from dask_cuda import LocalCUDACluster
        from dask_cuda.utils import has_device_memory_resource

        return LocalCUDACluster(**cuda_keywords(options, has_device_memory_resource()))
    except ImportError as error:
        raise RuntimeError(f'--gpu needs {error.name or error}; install the "gpu" extra') from None
    except Exception as error:  # NVML's errors have no common base with ours
        raise RuntimeError(f"dask-cuda could not start its workers: {error!r}") from error


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _security(options: Namespace) -> Any:
    from distributed import Security

    files = options.tls_ca_file, options.tls_cert, options.tls_key
    if not any(files):
        return None
    if not all(files[:2]):
        raise ValueError("TLS needs --tls-ca-file and --tls-cert, and --tls-key if that is apart")
    for path in filter(None, files):
        path.open("rb").close()
    names = "tls_ca_file", "tls_client_cert", "tls_client_key"
    given = {name: str(path) for name, path in zip(names, files) if path}
    return Security(require_encryption=True, **given)


def connect(address: str, **keywords: Any) -> Any:
    """A ``distributed.Client``, which is closed at once if it fails to connect.

    Left to the garbage collector, it may be closed on the thread of the next client's event loop.
    That waits for a lock which the next client holds until its loop has started.
    """
    from distributed import Client

    client = Client.__new__(Client)
    try:
        client.__init__(address, **keywords)
    except BaseException:
        if getattr(client, "status", "newly-created") != "newly-created":
            client.close()
            client._loop_runner.stop()  # close() skips this if the failure closed the connection
        raise
    return client


def _join(options: Namespace) -> Any:
    address, security = options.scheduler, _security(options)
    if options.scheduler_file:  # Dask would wait for a missing file for ever
        try:
            address = str(json.loads(options.scheduler_file.read_text())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise OSError(
                f"{options.scheduler_file} gives no address ({error}); is the scheduler running?"
            ) from None
    if security is not None and "://" not in address:
        address = f"tls://{address}"
    if address.startswith("tls://") and not (
        security or dask.config.get("distributed.comm.tls.ca-file")
    ):
        raise ValueError(f"{address} needs --tls-ca-file, --tls-cert and --tls-key")
    try:
        return connect(address, security=security, timeout=options.connect_timeout)
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"no Dask scheduler accepts us at {address} ({error.__cause__ or error}); check the "
            "address and any certificates, or give it longer with --connect-timeout"
        ) from None


@contextmanager
def _explaining_deaths() -> Iterator[None]:
    """For the waits inside other libraries, such as xarray's when a picture is drawn."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise explain_deaths(error) from error


@contextmanager
def use_cluster(options: Namespace) -> Iterator[None]:
    """Work inside the block runs where the flags say, and shows its progress."""
    remote, local = options.scheduler or options.scheduler_file, options.workers or options.gpu
    if remote and local:
        raise ValueError("--gpu starts a cluster; on a running one, pass --device cuda")
    if options.gpu and options.device == "cpu":
        raise ValueError("--gpu and --device cpu contradict each other")
    for flags, needed, what in (
        (("memory_limit",), local, "--workers or --gpu"),
        (("rmm_pool",), options.gpu, "--gpu"),
        (("tls_ca_file", "tls_cert", "tls_key"), remote, "--scheduler or --scheduler-file"),
    ):
        if not needed and (given := next((f for f in flags if getattr(options, f)), None)):
            raise ValueError(f"--{given.replace('_', '-')} needs {what}")
    with ExitStack() as stack:
        if remote:
            stack.enter_context(_join(options))
        elif local:
            client = stack.enter_context(stack.enter_context(_start(options)).get_client())
            # Ctrl-C reaches the workers too. They are closed from here, without their tracebacks.
            with watching(client, brief=True):
                client.run(_ignore_interrupts)
        if remote or local:
            stack.enter_context(_explaining_deaths())
        stack.enter_context(progress(not options.quiet))
        yield
