"""A cluster of separate hosts, made of network namespaces."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import gpdask as gd
from tests.processes import started

PRIVATE = ["unshare", "--map-root-user", "--net"]


def has_namespaces():
    probe = "ip link add name near type veth peer name far && unshare -m mount -t tmpfs none /mnt"
    try:
        return not subprocess.run([*PRIVATE, "sh", "-c", probe], capture_output=True).returncode
    except FileNotFoundError:
        return False


def test_a_host_dies_during_the_fit_and_no_folder_is_shared(tmp_path):
    if not has_namespaces():
        pytest.skip("needs network namespaces")
    script = Path(__file__).with_name("hosts.py")
    with started([*PRIVATE, sys.executable, script, tmp_path], tmp_path) as job:
        assert job.wait(400) == 0, (tmp_path / "log").read_text()[-5000:]
    expected = xr.load_dataset(tmp_path / "expected.nc")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "map.zarr"), expected, atol=1e-9)
    loaded = gd.load(tmp_path / "model.zarr").predict_grid(expected.coords)
    xr.testing.assert_allclose(loaded, expected, atol=1e-9)
