"""Run a gpdask command on SLURM workers, over TLS.

    python deploy/slurm.py --tls ~/gpdask-tls --queue normal --jobs 4 -- demo

The nodes must see this Python environment and the certificates, but not the inputs or outputs.
"""

import argparse
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

from gpdask.cli import main as gpdask


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--tls", type=Path, required=True, help="the folder that make-certificates.sh made")
    add("--jobs", type=int, default=2, help="each is one worker")
    add("--cores", type=int, default=8)
    add("--memory", default="16GB")
    add("--walltime", default="01:00:00")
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
        cluster.wait_for_workers(options.jobs)  # sizes follow the workers that are there
        tls = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key]
        return gpdask([*options.command, "--scheduler", cluster.scheduler_address, *tls])


if __name__ == "__main__":
    sys.exit(main())
