from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pytest

import gpdask as gd
from gpdask.cli import main
from gpdask.io.pcd import read_pcd
from tests.helpers import assert_close

ANGLE, REACH = np.meshgrid(np.radians(np.arange(0.5, 360, 2)), np.linspace(3, 20, 12))
X, Y = (REACH * np.cos(ANGLE)).ravel(), (REACH * np.sin(ANGLE)).ravel()
GROUND = ~((abs(X - 12) < 2) & (abs(Y) < 2))
POINTS = np.c_[X, Y, 0.02 * X - 1.7 + ~GROUND].astype("f4")
FAR = np.array([431200.5, 5710033.25, 48.125])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kitti(path, extra=1):
    np.c_[POINTS, np.full((len(X), extra), 0.5)].astype("<f4").tofile(path)


def header(data, fields="x y z", size="4 4 4", kind="F F F", count="1 1 1", place=(0, 0, 0)):
    return (
        f"# .PCD v0.7\nVERSION .7\nFIELDS {fields}\nSIZE {size}\nTYPE {kind}\nCOUNT {count}\n"
        f"WIDTH 180\nHEIGHT 12\nVIEWPOINT {' '.join(map(str, place))} 1 0 0 0\nPOINTS {len(X)}\n"
        f"DATA {data}\n"
    ).encode()


def text(path, place=(0, 0, 0)):
    rows = "".join("{:.4f} {:.4f}\t{:.4f}\n".format(*point) for point in POINTS + np.array(place))
    Path(path).write_bytes((header("ascii", place=place) + rows.encode()).replace(b"\n", b"\r\n"))


def binary(path):
    kinds = [("ring", "<u2"), ("xyz", "<f4", 3), ("pad", "u1", 4), ("normal", "<f8", 2)]
    records = np.zeros(len(X), kinds)
    records["xyz"], records["ring"], records["normal"] = POINTS, np.arange(len(X)), [3, 4]
    lines = header("binary", "ring x y z _ normal", "2 4 4 4 1 8", "U F F F U F", "1 1 1 1 4 2")
    Path(path).write_bytes(lines + records.tobytes() + bytes(99))


def las(path, place=(0, 0, 0), version="1.2", form=1):
    layout = laspy.LasHeader(point_format=form, version=version)
    layout.offsets, layout.scales = place, [0.001] * 3
    data = laspy.LasData(layout)
    data.x, data.y, data.z = (POINTS + np.array(place)).T
    data.gps_time = np.arange(len(X))
    data.write(path)


WRITERS = {
    "a.bin": kitti,
    "a.pcd.bin": lambda path: kitti(path, 2),
    "text.pcd": text,
    "placed.PCD": lambda path: text(path, FAR),
    "binary.pcd": binary,
    "a.las": las,
    "a.laz": lambda path: las(path, version="1.4", form=6),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_labels_and_class_two(name):
    WRITERS[name](name)
    assert main(["ground", name, "-o", "out.laz"]) == 0
    found = laspy.read("out.laz")
    assert (np.asarray(found.classification) == np.where(GROUND, 2, 1)).all()
    assert_close(found.xyz - FAR * (name == "placed.PCD"), POINTS, 1e-3)


def test_the_other_outputs_and_the_picture():
    binary("a.pcd")
    for output in ("b.pcd", "b.csv", "b.NPY"):
        assert main(["ground", "a.pcd", "-o", output, "--kernel", "gaussian(1, 9)"]) == 0
    expected = gd.segment_ground(POINTS, kernel="gaussian(1, 9)")
    assert_close(pd.read_csv("b.csv")["height"], expected["height"])
    assert (np.load("b.NPY") == GROUND).all()
    assert main(["ground", "b.pcd", "-o", "c.pcd", "--plot"]) == 0
    records, height, _ = read_pcd(Path("c.pcd"))
    assert records.dtype.names == ("ring", "x", "y", "z", "normal", "ground") and height == 12
    assert (records["ground"] == GROUND).all() and (records["normal"] == [3, 4]).all()
    assert (records["z"] == POINTS[:, 2]).all() and Path("c.png").stat().st_size > 10_000


def test_a_las_file_keeps_all_else_and_its_noise_is_not_ground(capsys):
    las("a.las", FAR)
    data, classes = laspy.read("a.las"), np.where(GROUND, 0, 2)
    classes[np.flatnonzero(~GROUND)[0]], classes[:180] = 6, 7
    data.classification, data.z = classes, data.z - 0.35 * (classes == 7)
    data.write("a.las")
    assert main(["ground", "a.las", "-o", "b.las"]) == 1 and "--origin" in capsys.readouterr().err
    assert main(["ground", "a.las", "-o", "b.las", "--origin", ",".join(map(str, FAR))]) == 0
    found = laspy.read("b.las")
    expected = np.where(classes > 2, classes, np.where(GROUND, 2, 1))
    assert (np.asarray(found.classification) == expected).all()
    assert (found.xyz == data.xyz).all() and (found.gps_time == data.gps_time).all()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 61, 5001])
def test_a_file_that_is_cut_short_is_named(name, kept, capsys):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[:kept])
    assert main(["ground", name, "-o", "out.csv"]) == 1
    message = capsys.readouterr().err
    assert name in message and ("cut short" if kept else "is empty") in message
    assert not Path("out.csv").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (header("binary_compressed"), "cut short"),
        (header("binary_packed"), "save it as binary"),
        (header("binary", "x y i") + POINTS.tobytes(), "needs the fields"),
        (header("binary", size="4 4"), "header"),
        (header("ascii").replace(b"POINTS 2160", b"POINTS 0"), "no points"),
    ],
)
def test_other_faults_of_pcd(content, message, capsys):
    Path("a.pcd").write_bytes(content)
    assert main(["ground", "a.pcd", "-o", "out.csv"]) == 1 and message in capsys.readouterr().err


def test_records_of_another_length_are_not_taken_for_kitti(capsys):
    POINTS.tofile("a.bin")
    assert main(["ground", "a.bin", "-o", "out.csv"]) == 1
    assert "is not laid out" in capsys.readouterr().err


def scans():
    Path("in").mkdir()
    kitti("in/a.bin"), las("in/b.las"), text("in/c.pcd")
    Path("in/bad.bin").write_bytes(bytes(30)), Path("in/notes.txt").touch()
    with Path("in/a.bin").open("ab") as file:
        file.write(np.full(4, np.nan, "f4").tobytes())


def assert_all_but_one(capsys):
    assert main(["ground", "in", "-o", "out"]) == 1
    told = capsys.readouterr().err
    assert "a.bin: 1 of the 2,161 points have NaN" in told and "bad.bin is cut short" in told
    assert "1 of 4 scans" in told and "4/4" in told
    assert sorted(file.name for file in Path("out").iterdir()) == ["a.pcd", "b.las", "c.pcd"]
    assert (read_pcd(Path("out/a.pcd")).records["ground"] == [*GROUND, False]).all()


def test_a_bad_scan_loses_no_other(capsys):
    scans()
    assert_all_but_one(capsys)
    for output, message in (("out", "--overwrite"), ("in", "also an input"), ("a.las", "folder")):
        assert main(["ground", "in", "-o", output]) == 1 and message in capsys.readouterr().err
    kitti("in/b.bin")
    assert main(["ground", "in", "-o", "new"]) == 1 and "called b" in capsys.readouterr().err


def test_nor_on_a_cluster(client, capsys):
    scans()
    assert_all_but_one(capsys)


def test_new_las_files_obey_the_standard_and_copc_becomes_plain_laz(capsys):
    kitti("a.bin")
    assert main(["ground", "a.bin", "-o", "a.las"]) == 0
    las = laspy.read("a.las")
    assert las.header.global_encoding.wkt
    assert set(las.return_number) == set(las.number_of_returns) == {1}
    las.header.vlrs.append(laspy.VLR("copc", 1, "", bytes(160)))
    las.write("a.copc.laz")
    assert main(["ground", "a.copc.laz", "-o", "b.laz"]) == 0
    again = laspy.read("b.laz")
    assert ((np.array(again.classification) == 2) == GROUND).all() and not again.header.vlrs
    assert main(["ground", "a.copc.laz", "-o", "b.copc.laz"]) == 1
    assert "no COPC index" in capsys.readouterr().err
