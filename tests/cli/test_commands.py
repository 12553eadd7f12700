import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import gpdask as gd
from benchmarks.rooms import SHIELDED
from gpdask.cli import build_parser, main
from gpdask.cli.model import model_keywords
from gpdask.kernels.parse import parse_kernel
from tests.helpers import assert_close, scattered, simulate
from tests.surveys import lines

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
    if name.endswith(("csv", "parquet")):
        table = pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)
        found = table.set_index(["y", "x"]).to_xarray().assign_attrs(table.attrs)
    else:
        found = xr.load_dataset(name)
    xr.testing.assert_allclose(found, MODEL.predict_grid(spacing=(1.1, 2)))
    return found


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv", "out.parquet"])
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
        (["--spacing", "9", "-o", "out.grib"], ".nc"),
        (["--spacing", "9", "-o", "nowhere/out.nc"], "not a folder"),
        (["--spacing", "9", "-o", "in.csv", "--overwrite"], "also an input"),
        (["--spacing", "1e-6", "-o", "out.nc"], "unit of the coordinates"),
        (["--spacing", "9", "-o", "out.nc", "--value", "zinc"], "it has y, x, dose"),
        (["--spacing", "9", "-o", "out.nc", "--kernel", "cubic(1)"], "choose from"),
        (["--spacing", "0.004", "-o", "out.nc"], "or raise --max-cells"),
        (["--spacing", "9", "-o", "out.tif", "--crs", "mars"], "no reference system"),
        (["--spacing", "9", "-o", "out.tif", "--coords", "x"], "2-D grid"),
        (["--spacing", "9", "-o", "out.nc", "--covariates", "soil"], "--raster soil=FILE"),
        (["--spacing", "9", "-o", "out.nc", "--kernel", "__import__('os').abort()"], "cannot read"),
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
    monkeypatch.setattr("gpdask.io.netcdf.stream", fail)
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
    found = xr.load_dataset("out.nc", decode_coords="all")
    assert found["lat"].attrs["units"] == "degrees_north"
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
    script = "import atexit, sys; from _gpdask_cli.start import console; "
    script += "atexit.register(lambda: print(*sys.modules)); console()"
    loaded = subprocess.run(
        [sys.executable, "-c", script, "--help"], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "krige" in loaded and not {"numpy", "dask", "xarray"} & set(loaded)


def test_kriging_and_cokriging_start_without_scikit_learn():
    command = [*KRIGE, "--spacing", "20", "--overwrite", "-o", "out.nc"]
    script = "import sys; from gpdask.cli import main; "
    script += f"assert main({command}) == main({[*command, '--with', 'soil']}) == 0; "
    subprocess.run(
        [sys.executable, "-c", script + "assert 'sklearn' not in sys.modules"], check=True
    )


def test_the_flags_have_the_defaults_of_the_keywords():
    # The parser cannot read them, because --help does not import the package.
    flags = model_keywords(build_parser().parse_args(["validate", "in.csv", "--value", "dose"]))
    assert len(flags) > 10 and flags.items() <= gd.Kriging().get_params().items()


def test_dates_are_an_axis():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(X[:, 1].round(), "D")
    table = pd.DataFrame({"x": X[:, 0], "time": days, "dose": Y})
    table.assign(time=days.strftime("%d/%m/%Y")).to_csv("in.csv", index=False)
    assert main([*KRIGE, "--coords", "x,time", "--spacing", "7", "-o", "out.nc", "--plot"]) == 0
    found = xr.load_dataset("out.nc")
    assert found["time"][1] == days.min() + pd.Timedelta(days=7)
    xr.testing.assert_allclose(
        found, gd.Kriging(KERNEL).fit(table[["x", "time"]], Y).predict_grid(found)
    )


def test_users_text_stays_text():
    name = "=<script>alert(1)</script> $a_$"
    pd.DataFrame({"@x": X[:, 0], "y": X[:, 1], name: Y}).to_csv("in.csv", index=False)
    flags = ["--coords", "@x,y", "--value", name, "--spacing", "9", "--report", "r.html"]
    assert main([*KRIGE, *flags, "-o", "out.csv"]) == 0
    assert list(pd.read_csv("out.csv"))[:2] == ["y", "'@x"]
    page = Path("r.html").read_text()
    assert "<script" not in page and "=&lt;script&gt;alert(1)" in page
    assert page.count('src="data:image/png') == page.count("src=") == 9
    assert f"{gd.scores(MODEL.cross_validate())['rmse']:.4g}" in page
    assert "chose the exact method" in page and "Exponential(1, 30)" in page


def test_reconstruct(capsys, brief_search, undrawn):
    pd.DataFrame({"x": X[:20, 0], "y": X[:20, 1], "dose": np.exp(-X[:20, 0] / 50)}).to_csv("in.csv")
    flags = ["reconstruct", "in.csv", "--value", "dose", "--spacing", "30", "-o", "out.nc"]
    physics = ["--equation", "attenuation(k=unknown(0.05))", "--domain", "0:100,0:100"]
    training = ["--method", "pinn", "--steps", "50", "--lbfgs-steps", "150", "--report", "r.html"]
    assert main([*flags, "--equation", "__import__('os')"]) == 1
    assert main([*flags, *physics, *training]) == 0
    assert float(capsys.readouterr().out.split("k: ")[1]) == pytest.approx(0.02, rel=0.1)
    found = xr.load_dataset("out.nc")
    assert_close(found["prediction"], [np.exp(-np.arange(0, 91, 30) / 50)] * 4, 0.05)
    assert "Training" in Path("r.html").read_text()


def test_reconstruct_finds_sources_behind_a_shield(capsys, brief_search, undrawn):
    points, dose = SHIELDED.readings(100)
    pd.DataFrame(points, columns=list("xyz")).assign(dose=dose).to_csv("in.csv", index=False)
    flags = "in.csv --coords x,y,z --value dose --spacing 0.5 --domain 0:10,0:8,0:4 -o out.nc"
    physics = ["--shield", "4.9:5.1,0:5@10", "--report", "r.html"]
    assert main(["reconstruct", *flags.split(), *physics]) == 0
    assert SHIELDED.score(xr.load_dataset("out.nc")["prediction"])[0] < 0.05
    assert "method: sources" in capsys.readouterr().out
    page = Path("r.html").read_text()
    assert 'alt="Map: Misses"' in page and 'class="verdict problem"' not in page
    assert all(
        phrase in page for phrase in ("<td>lost</td>", "<td>chosen</td>", "<td>2.3", "<td>7.5")
    )


def test_no_flags_on_flight_lines_say_what_was_chosen(capsys, undrawn):
    points, _ = lines(10, 40)
    counts = np.exp(1.5 * simulate(gd.kernels.Exponential(1, 30), points))
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "counts": counts}).to_csv("lines.csv")
    model, common = gd.Kriging().fit(points, counts), ["lines.csv", "--value", "counts"]
    assert main(["krige", *common, "--spacing", "5", "-o", "out.nc", "--report", "out.html"]) == 0
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), model.predict_grid(spacing=5), 1e-4)
    for text in (capsys.readouterr().err, Path("out.html").read_text()):
        assert all(phrase in text for phrase in ("whole lines", "inverse distance", "anisotropy"))
    assert main(["validate", *common, "--folds", "auto", "-o", "held.csv"]) == 0
    assert_close(pd.read_csv("held.csv")["fold"], model.cross_validate("auto")["fold"])
