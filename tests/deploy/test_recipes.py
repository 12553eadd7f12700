"""The recipes' own commands, run on loopback."""

import re
import runpy
import shlex
import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
import xarray as xr
import yaml
from distributed import Security

from gpdask import cli
from gpdask.cli.cluster import connect
from tests.processes import ENVIRONMENT, eventually, free_port, started

DEPLOY = Path(__file__).parents[2] / "deploy"
pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")


@pytest.fixture
def tls(tmp_path):
    subprocess.run([DEPLOY / "make-certificates.sh", tmp_path / "tls"], check=True)
    return tmp_path / "tls"


def compose():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert not any("ports" in service for service in services.values())
    return [shlex.split(services[name]["command"]) for name in ("scheduler", "worker", "demo")]


def test_the_kubernetes_job_has_the_commands_that_compose_has():
    spec = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())["spec"]
    cluster = spec["cluster"]["spec"]
    for pod, command in zip((cluster["scheduler"], cluster["worker"], spec["job"]), compose()):
        arguments = pod["spec"]["containers"][0]["args"]
        assert arguments[:2] == command[:2] and arguments[-6:] == command[-6:]
        assert "tls" in arguments or "tls://gpdask-demo-scheduler:8786" in arguments


def test_compose_runs_the_demo_over_tls_and_refuses_strangers(tls, tmp_path):
    port = free_port()

    def local(command):
        text = shlex.join(command).replace("scheduler:8786", "127.0.0.1:8786")
        text = text.replace(" /tls/", f" {tls}/").replace(" /output", " output")
        return shlex.split(text.replace("8786", str(port)))

    scheduler, worker, demo = map(local, compose())
    with ExitStack() as stack:  # each in a folder of its own
        for name, command in (("scheduler", scheduler), ("a", worker), ("b", worker)):
            stack.enter_context(started([*command, "--host", "127.0.0.1"], tmp_path / name))
        logs = tmp_path / "scheduler" / "log"
        assert eventually(lambda: logs.read_text().count("Starting worker compute") == 2)
        client = stack.enter_context(started([*demo, "--points", "200"], tmp_path / "client"))
        assert client.wait(200) == 0, (tmp_path / "client" / "log").read_text()
        assert "Receive client connection" in logs.read_text()
        field = xr.load_dataset(tmp_path / "client" / "output" / "terrain.nc")
        assert 400 < field["prediction"].mean() < 700
        assert [own.name for own in (tmp_path / "a").iterdir()] == ["log"]

        context = ssl.create_default_context(cafile=tls / "ca.pem")
        context.check_hostname = False
        with (
            pytest.raises(ssl.SSLError, match=r"CERTIFICATE_REQUIRED|EOF"),
            context.wrap_socket(
                socket.create_connection(("127.0.0.1", port), 20), suppress_ragged_eofs=False
            ) as bare,
        ):
            bare.recv(1)
        stranger = Security(tls_ca_file=str(tls / "ca.pem"))
        for scheme, security in (("tls", stranger), ("tcp", None)):
            with pytest.raises((OSError, TypeError)):
                address = f"{scheme}://127.0.0.1:{port}"
                connect(address, security=security, timeout=1, set_as_default=False)
        assert logs.read_text().count("Receive client connection") == 1


@pytest.fixture
def slurm(tls, tmp_path, monkeypatch):
    """Runs the script, with the given shell lines standing in for SLURM's commands."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{ENVIRONMENT['PATH']}")
    main = runpy.run_path(DEPLOY / "slurm.py")["main"]
    flags = ["--tls", str(tls), "--interface", "lo", "--jobs", "1", "--cores", "1", "--queue", "q"]

    def run(commands, *more, **replaced):
        for name, body in ({"scancel": "true"} | commands).items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / name).chmod(0o700)
        main.__globals__.update(POLL=0.1, **replaced)
        return main([*flags, "--memory", "2GB", *more, "--", "doctor"])

    return run


def test_the_slurm_script_starts_a_worker_and_stops_when_its_job_ends(slurm, tmp_path, capsys):
    commands = {
        "sbatch": f'cd {tmp_path}; cp "$1" job.sh; setsid bash job.sh >log 2>&1 & echo $! | tee id',
        "squeue": f'cd {tmp_path}; [ -e ended ] || echo "$(cat id) RUNNING (None)"',
        "scancel": 'kill -- "-$1"',
    }

    def outlasts_its_job(arguments):
        assert cli.main(arguments) == 0
        (tmp_path / "ended").touch()
        with mock.patch("gpdask.cli.doctor.run", lambda _: eventually(lambda: False, 20)):
            return cli.main(arguments)

    assert slurm(commands, gpdask=outlasts_its_job) == 1
    printed = capsys.readouterr()
    assert "worker tls://127.0.0.1" in printed.out and "raise --walltime" in printed.err
    script = (tmp_path / "job.sh").read_text()
    assert all(f"#SBATCH {own}" in script for own in ("-p q", "--mem=2G", "--cpus-per-task=1"))


@pytest.mark.parametrize(
    ("sbatch", "squeue", "hours", "told"),
    [
        ("echo 'invalid partition' >&2; exit 1", "", "1", "not take the job: invalid partition"),
        ("echo 7", "echo 'Invalid job id' >&2; exit 1", "1", "see slurm-7.out"),
        ("echo 7", "echo '7 PENDING (PartitionDown)'", "3e-4", "(?s)PartitionDown.*raise --wait"),
        ("echo 7", "echo 'timed out' >&2; exit 1", "1e-4", "raise --wait"),
    ],
)
def test_workers_that_slurm_will_not_start_are_an_error(slurm, capsys, sbatch, squeue, hours, told):
    assert slurm({"sbatch": sbatch, "squeue": squeue}, "--wait", hours) == 1
    assert re.search(told, capsys.readouterr().err)
