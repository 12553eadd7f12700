"""Names, remarks and cells that a reader could take for something else."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager, pyplot

import gpdask as gd
from gpdask.cli import main
from gpdask.io import text
from gpdask.plot import labels
from tests.helpers import assert_close
from tests.survey import AXES, FLAT, XY, ZINC, mapped, refusal, run, save, table

pytestmark = pytest.mark.usefixtures("in_folder")


def read(content, *columns):
    Path("in.csv").write_text(content)
    return gd.read_table("in.csv", columns).to_numpy().tolist()


def test_a_column_about_a_quantity_is_not_taken_for_it(capsys):
    save("in.csv", **{"Zn_ppm": ZINC, "Zn Error": ZINC / 9})
    assert "Zn_ppm, Zn Error" in refusal(capsys, "in.csv --spacing 500 --value Zn")
    with pytest.raises(ValueError, match="no column 'Zn'"):
        read("x,y,Zn Error\n1,2,3\n", "Zn")
    assert read("x,Zn ppm,Zn Error\n1,2,3\n", "Zn") == [[2]]


def test_samples_may_be_named_with_a_hash():
    rows = "# made today\nsample,x,y\n#A1,1,2\nA2,3,4\n# a remark, 5, 6\n#note\n#A3,7,8\n"
    assert read(rows, "x", "y") == [[1, 2], [3, 4], [7, 8]]
    assert read("x,y,z\n1,2,3\n#was,4,5\n6,7,8\n", "x") == [[1], [6]]
    save("in.csv")
    table(zinc=ZINC).rename(index="#A{}".format).to_csv("in.csv", index_label="sample")
    assert mapped("in.csv --spacing 500").observations == len(XY)


@pytest.mark.parametrize("name", ["<2um", "<2", ">63 µm"])
def test_a_fraction_may_be_a_name(name):
    assert read(f"E,N,zinc,{name}\n1,2,3,4\n5,6,7,8\n", "E", name) == [[1, 4], [5, 8]]


@pytest.mark.parametrize("flags", ["", "--coords 'X, m,Y, m'", "--coords 1,2", "--coords X,Y"])
def test_a_name_may_hold_a_comma(flags):
    save("in.csv", XY, ("X, m", "Y, m"))
    assert_close(mapped(f"in.csv --at in.csv {flags}")["prediction"], ZINC)


def test_a_small_placeholder_gets_a_warning(capsys):
    table(zinc=np.where(ZINC > 3, -1, ZINC)).to_csv("in.csv", index=False)
    assert run("in.csv --spacing 500 -q") == 0 and "--na=-1" in capsys.readouterr().err
    with pytest.warns(gd.GpdaskWarning, match="--na=-1"):
        gd.read_table("in.csv", "zinc")
    assert len(read("a,t\n" + "".join(f"5,{t}\n" for t in range(-1, 9)), "t")) == 10


def test_a_row_number_is_not_silently_taken_for_x(capsys):
    table(zinc=ZINC).to_csv("in.dat", header=False)
    assert run("in.dat --value value --spacing 500 -q") == 0
    assert "--coords 2,3" in capsys.readouterr().err
    assert mapped("in.dat --coords 2,3 --value 4 --spacing 500 -q")["prediction"].ndim == 2
    assert not capsys.readouterr().err


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_a_number_with_both_marks_shows_which_is_which(marks):
    rows = "x;zinc\n181,072.5;1,022\n181,025;304\n7.25;1,141\n".translate(
        str.maketrans(",.", marks)
    )
    assert read(rows, "x", "zinc") == [[181072.5, 1022], [181025, 304], [7.25, 1141]]
    with pytest.raises(ValueError, match="--decimal"):
        read("x;y\n181,072.5;1\n2,5;1\n", "x")


def test_one_column_may_show_the_mark_of_another():
    assert read("lon;zinc\n5,704;304,5\n5,714;12\n", "lon") == [[5.704], [5.714]]
    assert read("lon;zinc\n5.704;1,304.5\n5.714;12\n", "lon") == [[5.704], [5.714]]


def test_a_sheet_of_text_is_held_to_the_same_marks():
    pd.DataFrame({"x": ["180.274", "179.540"], "zinc": ["304,5", "12"]}).to_excel("in.xlsx")
    with pytest.raises(ValueError, match="--decimal"):
        gd.read_table("in.xlsx", ["x", "zinc"])
    assert_close(
        gd.read_table("in.xlsx", ["x", "zinc"], decimal=","), [[180274, 304.5], [179540, 12]]
    )


def test_angles_may_come_in_minutes_and_seconds():
    rows = "lon;lat;t\n5°45'36\"W;50.5 N;1\nE 5° 30.6′;12:30:00S;2\n-0°30';7;3\n"
    assert_close(read(rows, "lon", "lat"), [[-5.76, 50.5], [5.51, -12.5], [-0.5, 7]])
    with pytest.raises(ValueError, match="not a number"):
        read("lon;lat;t\n5°75'W;50;1\n", "lon")


def test_an_interrupt_is_not_blamed_on_the_file(monkeypatch, capsys):
    save("in.csv")
    for number in (signal.SIGINT, signal.SIGTERM):
        monkeypatch.setattr(
            text._WithoutComments, "read", lambda *_, n=number: signal.raise_signal(n)
        )
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            assert run("in.csv --spacing 500 -q") == 130
        finally:
            signal.signal(signal.SIGINT, before)
        assert capsys.readouterr().err == "gpdask: interrupted\n"


def test_a_long_line_is_refused_anywhere():
    with pytest.raises(ValueError, match="has a line of over"):
        read("x,y\n" + "1,2\n" * 3000 + "1," * 2_000_000, "x")


def test_messages_stay_short(capsys):
    save("xy.csv"), save("in.csv", XY, ("x", "y" * 100_000))
    point = {"type": "Point", "coordinates": [5, 50]}
    features = [{"geometry": point, "properties": {"zinc": "a" * 5_000_000}}]
    Path("in.geojson").write_text(json.dumps({"features": features}))
    for line, kernel, cause in (
        ("in.geojson", FLAT, "not a number"),
        ("in.csv", FLAT, "--coords"),
        ("xy.csv", "-" * 20_000 + "1", "cannot read the kernel"),
    ):
        message = refusal(capsys, f"{line} --spacing 500 -q --kernel={kernel.replace(' ', '')}")
        assert cause in message and len(message) < 700
    with pytest.raises(ValueError, match="cannot read the kernel"):
        gd.Kriging("-" * 20_000 + "1").fit(XY, ZINC)


@pytest.mark.filterwarnings("error:Glyph")
def test_letters_that_the_font_lacks_get_another_or_one_note(monkeypatch, capsys):
    bundled = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    labels._fallbacks.cache_clear()
    table(锌含量=ZINC).to_csv("in.csv", index=False)
    flags = ["--spacing", "500", "--kernel", FLAT, "-o", "o.nc", "--report", "o.html", "-q"]
    assert main(["krige", "in.csv", "--value", "锌含量", *flags]) == 0
    assert capsys.readouterr().err.count("\n") == 1
    field = gd.Kriging(FLAT).fit(XY, ZINC).predict_grid(AXES)["prediction"]
    figure = gd.plot.field(field.assign_attrs(long_name="ℊ"))  # in STIX, which Matplotlib ships
    figure.savefig("o.png")
    assert figure.axes[-1].get_ylabel() == "ℊ"
    pyplot.close(figure), labels._fallbacks.cache_clear()
