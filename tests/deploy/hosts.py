"""Fit on three hosts that share no folder, and kill one of them while the readings are sorted.

Run in a network namespace of its own, with a folder to work in. Each host is a further network and
mount namespace, joined to this one by a bridge.
"""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, SchedulerPlugin

import gpdask as gd
from gpdask.inputs import partitions

HERE = "10.77.0.1"
WINDOW = {"x": np.linspace(0, 1000, 30), "y": np.linspace(0, 1000, 30)}
HOST = """
mount -t tmpfs none {folder} && cd {folder} && touch ready-{number} && echo &&
read joined && ip link set lo up && ip addr add 10.77.0.{number}/24 dev far{number} &&
ip link set far{number} up &&
exec {python} -m distributed.cli.dask_worker {address} --host 10.77.0.{number} --no-nanny \
  --no-dashboard --nthreads 1 --memory-limit 2GB --local-directory {folder} --death-timeout 60
"""


def readings(seed):
    random = np.random.default_rng(seed)
    x, y = np.r_[random.uniform(0, 600, (700, 2)), random.normal(850, 5, (700, 2))].T
    return pd.DataFrame({"x": x, "y": y, "value": np.sin(x / 90) + random.normal(0, 0.1, len(x))})


def fitted(table):
    model = gd.Kriging("exponential(1, 200)", noise=0.01, neighbors=12)
    return model.fit(table[["x", "y"]], table["value"])


class Killer(SchedulerPlugin):
    """Kills the host that holds the first sorted partition."""

    def __init__(self, hosts):
        self.hosts, self.killed = hosts, None

    def transition(self, key, start, finish, *, worker=None, **_):
        if finish == "memory" and str(key[0]).startswith("sort-") and self.killed is None:
            self.killed = self.hosts[worker.split("//")[1].split(":")[0]]
            self.killed.kill()


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def start_host(number, folder, address, stack):
    script = HOST.format(number=number, folder=folder, address=address, python=sys.executable)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    host = stack.enter_context(subprocess.Popen(["unshare", "-nm", "sh", "-c", script], **pipes))
    stack.callback(host.kill)
    host.stdout.readline()
    ip(f"link add name near{number} type veth peer name far{number} netns {host.pid}")
    ip(f"link set near{number} master bridge up")
    print(file=host.stdin, flush=True)
    return host


def main(folder):
    partitions.ONE_PARTITION, partitions.PARTITION_BYTES = 1024, 40 * 1000
    table = dd.from_map(readings, range(6))
    fitted(table.compute()).predict_grid(WINDOW).to_netcdf(folder / "expected.nc")
    for command in ("link set lo up", "link add name bridge type bridge", "link set dev bridge up"):
        ip(command)
    ip(f"addr add {HERE}/24 dev bridge")
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, host=HERE, dashboard_address=f"{HERE}:0")
        )
        client = stack.enter_context(Client(cluster))
        hosts = {
            f"10.77.0.{number}": start_host(number, folder, cluster.scheduler_address, stack)
            for number in (2, 3, 4)
        }
        client.wait_for_workers(3, timeout=200)
        seen = client.run(lambda: sorted(path.name for path in folder.glob("[re]*")))
        assert sorted(seen.values()) == [["ready-2"], ["ready-3"], ["ready-4"]], seen
        cluster.scheduler.add_plugin(killer := Killer(hosts))
        model = fitted(table)
        assert killer.killed.wait(10) == -9
        gd.write_map(model.predict_grid(WINDOW), folder / "map.zarr")
        model.save(folder / "model.zarr")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
