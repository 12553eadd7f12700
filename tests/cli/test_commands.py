import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import gpdask as gd
from gpdask.cli import main
from gpdask.kernels.parse import parse_kernel
from tests.helpers import assert_close, scattered

X, Y = scattered(80)
KERNEL = "exponential(1, 30) + nugget(0.05)"
MODEL = gd.Kriging(KERNEL).fit(X, Y)
KRIGE = ["krige", "in.csv", "--coords", "x,y", "--value", "dose", "--kernel", KERNEL]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"y": X[:, 1], "x": X[:, 0], "dose": Y, "soil": X[:, 0] ** 2}).to_csv(
        "in.csv", index=False
    )
    return tmp_path


def assert_is_the_map(name):
    found = (
        pd.read_csv(name).set_index(["y", "x"]).to_xarray()
        if name.endswith("csv")
        else xr.load_dataset(name)
    )
    xr.testing.assert_allclose(found, MODEL.predict_grid(spacing=(1.1, 2)))
    return found


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv"])
def test_krige_writes_each_format(name, capsys, folder):
    assert main([*KRIGE, "--spacing", "1.1,2", "-o", name, "--plot"]) == 0
    found = assert_is_the_map(name)
    assert name == "out.csv" or parse_kernel(found.attrs["kernel"]) == MODEL.kernel_
    assert "100%" in capsys.readouterr().err
    assert imread("out.png").std() > 0.1
    assert {path.name for path in folder.iterdir()} == {"in.csv", name, "out.png"}
    assert main([*KRIGE, "--spacing", "50", "-o", name]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert_is_the_map(name)
    assert main([*KRIGE, "--spacing", "50", "-o", name, "--overwrite"]) == 0


def test_targets_keep_their_rows(capsys):
    targets = pd.DataFrame({"x": [5, np.nan, 70], "y": [9.0, 1, 3], "soil": [1.0, 2, 3]})
    targets.to_csv("at.csv", index=False)
    assert (
        main([*KRIGE, "--covariates", "soil", "--at", "at.csv", "-o", "out.csv", "--plot", "p.png"])
        == 0
    )
    table, whole = pd.read_csv("out.csv"), targets.dropna()
    assert list(table) == ["x", "y", "prediction", "variance"] and np.isnan(table["prediction"][1])
    mean, std = (
        gd.Kriging(KERNEL).fit(X, Y, X[:, 0] ** 2).predict(whole, True, covariates=whole["soil"])
    )
    assert_close(table.dropna()[["prediction", "variance"]].T, [mean, std**2])
    assert "1 of 3 targets" in capsys.readouterr().err


def test_a_running_scheduler(cluster):
    assert (
        main(
            [*KRIGE, "--spacing", "1.1,2", "-o", "out.nc", "--scheduler", cluster.scheduler_address]
        )
        == 0
    )
    assert_is_the_map("out.nc")


def test_workers_of_its_own():
    command = [
        sys.executable,
        "-m",
        "gpdask",
        *KRIGE,
        "--spacing",
        "1.1,2",
        "-o",
        "out.zarr",
        "--workers",
        "2",
    ]
    subprocess.run(command, check=True)
    assert_is_the_map("out.zarr")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--spacing", "9", "-o", "out.tif"], ".nc"),
        (["--spacing", "9", "-o", "nowhere/out.nc"], "not a folder"),
        (["--spacing", "9", "-o", "in.csv", "--overwrite"], "also an input"),
        (["--spacing", "1e-6", "-o", "out.nc"], "unit of the coordinates"),
        (["--spacing", "9", "-o", "out.nc", "--value", "zinc"], "it has y, x, dose"),
        (["--spacing", "9", "-o", "out.nc", "--kernel", "cubic(1)"], "choose from"),
        (["--at", "absent.csv", "-o", "out.nc"], "absent.csv"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(arguments, message, capsys, folder):
    assert main([*KRIGE, *arguments]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert [path.name for path in folder.iterdir()] == ["in.csv"]


def test_a_failed_write_keeps_the_old_file(monkeypatch, folder):
    def fail(*_):
        raise OSError("disk full")

    (folder / "out.nc").write_text("old")
    monkeypatch.setattr("gpdask.io.outputs.stream", fail)
    assert main([*KRIGE, "--spacing", "9", "-o", "out.nc", "--overwrite"]) == 1
    assert (folder / "out.nc").read_text() == "old" and len(list(folder.iterdir())) == 2


def test_variogram(capsys):
    assert (
        main(
            [
                "variogram",
                "in.csv",
                "--value",
                "dose",
                "--bins",
                "8",
                "--model",
                "gaussian",
                "-o",
                "v.csv",
                "--plot",
            ]
        )
        == 0
    )
    assert_close(
        pd.read_csv("v.csv")["semivariance"], gd.empirical_variogram(X, Y, 8)["semivariance"]
    )
    assert "Gaussian" in str(parse_kernel(capsys.readouterr().out.split("kernel:")[1]))
    assert imread("v.png").std() > 0.01


def test_validate(capsys):
    assert main(["validate", *KRIGE[1:], "--folds", "4", "--blocks", "-o", "v.csv"]) == 0
    expected = MODEL.cross_validate(4, blocks=True)
    assert_close(pd.read_csv("v.csv")["prediction"], expected["prediction"])
    assert f"{gd.scores(expected)['rmse']:.6g}" in capsys.readouterr().out


def test_degrees_are_recognised_in_either_order():
    pd.DataFrame({"lat": X[:, 1] / 99, "lon": X[:, 0] / 99, "dose": Y}).to_csv("in.csv")
    assert main([*KRIGE, "--coords", "lat,lon", "--spacing", "0.2", "-o", "out.nc"]) == 0
    found = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(
        found, gd.Kriging(KERNEL, geographic=True).fit(X / 99, Y).predict_grid(found)
    )


def test_demo(capsys):
    assert main(["demo", "--points", "300"]) == 0
    field = xr.load_dataset("gpdask-demo/terrain.nc")
    assert field["prediction"].shape == (344, 403) and field["prediction"].attrs["units"] == "m"
    assert float(capsys.readouterr().out.split("RMSE ")[1].split()[0]) < 110
    assert imread("gpdask-demo/terrain.png").std() > 0.1


def test_help_loads_nothing_heavy():
    script = "import sys, gpdask.cli as c; c.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "gpdask.cli" in loaded and not {"numpy", "dask", "xarray"} & set(loaded)
