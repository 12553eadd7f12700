"""Commands leave a large table to the workers, and give what they would from memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpdask as gd
from gpdask.cli import main
from gpdask.inputs import partitions
from gpdask.io import limits
from gpdask.io.tables import Table
from gpdask.storage.journal import Journal
from tests.helpers import scattered

X, Y = scattered(400)
# The first rows lie on a short line and have one class, so they tell little of the rest.
X[:40] = np.linspace([1, 50], [2, 50], 40)
TABLE = pd.DataFrame({"lat": X[:, 1] / 9, "lon": X[:, 0] / 9, "dose": Y, "other": Y + X[:, 0] / 99})
TABLE["rock"] = np.where(X[:, 0] < 50, "sand", "clay")
KRIGE = ["krige", "in", "--value", "dose", "--kernel", "exponential(1, 300) + nugget(0.05)"]
KRIGE += ["--neighbors", "8"]


@pytest.fixture(autouse=True)
def files(in_folder, tmp_path):
    (tmp_path / "in").mkdir()
    for at in range(0, 400, 100):
        TABLE[at : at + 100].to_parquet(f"in/{at}.parquet")
    TABLE[::-50].assign(lon=TABLE.lon + 0.1).to_csv("at.csv", index=False)


def make_large(monkeypatch):
    monkeypatch.setattr(limits, "LARGE_ROWS", 300)
    monkeypatch.setattr(partitions, "ONE_PARTITION", 300)
    monkeypatch.setattr("gpdask.io.tables._SAMPLE", 40)
    read = Table.read

    def only_targets(table, *arguments):
        assert str(table.path) == "at.csv"
        return read(table, *arguments)

    monkeypatch.setattr(Table, "read", only_targets)


@pytest.mark.parametrize(
    "flags", [["--at", "at.csv"], ["--spacing", "1", "--mask", "hull", "--with", "other"]]
)
def test_the_map_is_that_from_memory(flags, monkeypatch, capsys):
    assert main([*KRIGE, *flags, "-o", "whole.nc"]) == 0
    make_large(monkeypatch)
    assert main([*KRIGE, *flags, "-o", "parts.nc"]) == 0
    assert "read in partitions" in capsys.readouterr().err
    xr.testing.assert_allclose(xr.load_dataset("parts.nc"), xr.load_dataset("whole.nc"), 0, 1e-7)


def test_the_extent_the_hull_and_the_classes_are_those_of_all_rows(monkeypatch):
    make_large(monkeypatch)
    table = gd.read_table("in", ["lon", "lat", "dose"], categorical="rock", lazy=True)
    model = gd.Kriging(KRIGE[5], neighbors=8, geographic=True)
    readings = table[["lon", "lat"]], table["dose"]
    assert main([*KRIGE, "--spacing", "1", "--mask", "hull", "-o", "hull.nc"]) == 0
    expected = model.fit(*readings).predict_grid(spacing=1, mask="hull")["prediction"]
    np.testing.assert_allclose(xr.load_dataset("hull.nc")["prediction"], expected)
    assert expected.shape == (13, 13) and 0 < expected.isnull().sum() < 80
    assert main([*KRIGE, "--at", "at.csv", "--categorical", "rock", "-o", "at.nc"]) == 0
    model, at = model.fit(*readings, {"rock": table["rock"]}), pd.read_csv("at.csv")
    expected = model.predict(at[["lon", "lat"]], covariates={"rock": at["rock"]})
    np.testing.assert_allclose(xr.load_dataset("at.nc")["prediction"], expected)


def test_bad_flags_are_refused_before_the_table_is_read(monkeypatch, capsys):
    make_large(monkeypatch)
    monkeypatch.setattr(Table, "read_lazily", None)
    for flags, cause in (
        (["--spacing", "1", "--covariates", "other"], "must be known at the targets"),
        (["--spacing", "1", "--covariates", "height"], "no column 'height'"),
        (["--spacing", "1", "--mask", "absent.tif"], "absent.tif"),
        (["--at", "at.csv", "--mask", "hull"], "need a grid"),
    ):
        assert main([*KRIGE, *flags, "-o", "m.nc"]) == 1 and cause in capsys.readouterr().err


def test_a_map_is_resumed_only_from_the_same_files_and_flags(monkeypatch, capsys):
    make_large(monkeypatch)
    command, add = [*KRIGE, "--spacing", "1", "-o", "m.zarr"], Journal.add

    def interrupted(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "add", interrupted)
        assert main(command) == 130
    assert main([*command, "--na", "3"]) == 1 and "inputs changed" in capsys.readouterr().err
    TABLE[:9].to_parquet("in/more.parquet")
    assert main(command) == 1 and "inputs changed" in capsys.readouterr().err
    Path("in/more.parquet").unlink()
    assert main(command) == 0 and "resuming" in capsys.readouterr().err


def test_a_workers_warning_is_printed(cluster, monkeypatch, capsys):
    make_large(monkeypatch)
    TABLE[300:].assign(dose=np.r_[Y[300:-1], -9999]).to_parquet("in/300.parquet")
    flags = ["--spacing", "3", "--scheduler", cluster.scheduler_address, "-q", "-o", "m.zarr"]
    assert main([*KRIGE, *flags]) == 0 and "--na=-9999" in capsys.readouterr().err
