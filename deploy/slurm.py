"""Run a gpdask command on SLURM workers, over TLS.

    python deploy/slurm.py --tls ~/gpdask-tls --queue normal --jobs 4 -- demo

The nodes must see this Python environment and the certificates, but not the inputs or outputs.
"""

import _thread
import argparse
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Security, Status

from gpdask.cli import main as gpdask

#: Seconds between questions to SLURM's controller, which everyone shares.
POLL = 30


class Job(SLURMJob):
    """Keeps the refusal of ``sbatch``, which Dask would only log."""

    refusal = None

    async def start(self):
        try:
            await super().start()
        except (OSError, RuntimeError, ValueError) as error:
            self.refusal = str(error).rpartition("stderr:")[2].strip() or str(error)
            self.status = Status.running  # Dask insists, and closes it with the others

    async def close(self):
        await super().close()
        self.status = Status.closed


def queued(jobs):
    """The state of each job that is still in the queue, or None if SLURM does not say."""
    ids = [job.job_id for job in jobs]
    command = ["squeue", "--noheader", "--format=%i %T (%r)", f"--jobs={','.join(ids)}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode and "Invalid job id" not in answer.stderr:  # as for a forgotten job
        return None
    return dict(line.split(maxsplit=1) for line in answer.stdout.splitlines())


def wait_for_workers(cluster, count, hours):
    """Return None once all workers are there, or else the reason that they will not come."""
    start = asked = time.monotonic()
    jobs, told = set(), None
    while len(cluster.scheduler.workers) < count:
        jobs.update(cluster.workers.values())  # Dask forgets a job whose worker is gone
        if refusal := next((job.refusal for job in jobs if job.refusal), None):
            return f"SLURM did not take the job: {refusal}"
        if time.monotonic() - start > 3600 * hours:
            return f"not all jobs started in {hours:g} hours; ask for less, or raise --wait"
        if jobs and time.monotonic() - asked > POLL:
            states, asked = queued(jobs), time.monotonic()
            for job in jobs if states is not None else ():
                if job.job_id not in states:
                    return (
                        f"job {job.job_id} ended before the command began; see "
                        f"slurm-{job.job_id}.out. The nodes must see this Python and the "
                        "certificates, and reach this host by --interface"
                    )
            if states and states != told:
                told = states
                print(f"waiting for SLURM: {', '.join({*states.values()})}", file=sys.stderr)
        time.sleep(0.1)
    return None


def interrupt_without_jobs(jobs, ended, over):
    """No job replaces one that has ended, so the command would wait for ever after the last."""
    while not over.wait(POLL):
        if queued(jobs) == {} and not over.is_set():
            ended.set()
            _thread.interrupt_main(signal.SIGTERM)  # on which the command cleans up


def fail(reason):
    print(f"slurm.py: error: {reason}", file=sys.stderr)
    return 1


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--tls", type=Path, required=True, help="the folder that make-certificates.sh made")
    add("--jobs", type=int, default=2, help="each is one worker")
    add("--cores", type=int, default=8)
    add("--memory", default="16GB")
    add("--walltime", default="01:00:00")
    add("--wait", type=float, default=12, metavar="HOURS", help="the longest wait in the queue")
    add("--queue")
    add("--account")
    add("--interface", help="the network that the nodes share, such as ib0")
    add("--print", action="store_true", help="show the batch script, and submit nothing")
    add("command", nargs="*", default=["demo"], help="what follows gpdask")
    options = parser.parse_args(arguments)

    ca, cert, key = (str(options.tls.resolve() / f"{name}.pem") for name in ("ca", "cert", "key"))
    roles = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", cert), ("key", key))
    }
    with SLURMCluster(
        job_cls=Job,
        queue=options.queue,
        account=options.account,
        cores=options.cores,
        processes=1,  # the threads of one worker share its tiles
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        protocol="tls://",
        security=Security(require_encryption=True, tls_ca_file=ca, **roles),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        if options.print:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=options.jobs)
        # Sizes follow the workers that are there, so all must have come.
        if reason := wait_for_workers(cluster, options.jobs, options.wait):
            return fail(reason)
        ended, over = threading.Event(), threading.Event()
        watched = list(cluster.workers.values()), ended, over
        threading.Thread(target=interrupt_without_jobs, args=watched, daemon=True).start()
        tls = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key]
        try:
            status = gpdask([*options.command, "--scheduler", cluster.scheduler_address, *tls])
            if status and ended.is_set():
                return fail("all jobs ended before the command did; raise --walltime or --memory")
            return status
        finally:
            over.set()


if __name__ == "__main__":
    sys.exit(main())
