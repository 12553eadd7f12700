import gzip

import numpy as np
import pytest

import gpdask as gd
from gpdask.io.tables import TextTable

CLEAN = "x,y,dose,site\n1.5,2,0.125,a\n3,4.25,-7,b\n5,6,,c\n"
EXPECTED = [[1.5, 2, 0.125], [3, 4.25, -7], [5, 6, np.nan]]


def read(tmp_path, content, **keywords):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return TextTable(path, **keywords).read(["x", "y", "dose"]).to_numpy()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be")),
        CLEAN.replace("a", "é").encode("cp1252"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("x,y,dose", " X , Y ,Dose").replace(",,", ",#N/A,"),
        "Survey of 2020,,,\n# remark\n\n" + CLEAN.replace("b\n", "b\n\n,,,\n"),
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-7", "<0.5"), "line 3 .* '<0.5' in column 'dose'"),
        (CLEAN.replace("dose", "rate"), "no column 'dose'; it has x, y, rate, site"),
        (CLEAN.replace("site", "x"), "2 columns called 'x'"),
        (CLEAN.replace("4.25", "4,25"), "line 3 .* more cells"),
        ("x;y;dose\n1;2;1,234\n", "--decimal"),
        ("x;y;dose\n181.072;2;1,5\n", "'181.072' .* --decimal"),
        ("1,2,3\n4,5,6\n", "header"),
        ("", "header"),
        (b"PK\x03\x04", "not a text table"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_flags_settle_what_is_open(tmp_path):
    assert read(tmp_path, "x;y;dose\n1;2;1,234\n", decimal=",")[0, 2] == 1.234
    assert read(tmp_path, "x;y;dose\n1;2;1,234\n", decimal=".")[0, 2] == 1234
    assert read(tmp_path, "x;y;dose\n181.072;2;1,5\n", decimal=",").tolist() == [[181072, 2, 1.5]]
    with pytest.warns(gd.GpdaskWarning, match="--na=-9999"):
        read(tmp_path, CLEAN.replace(",,", ",-9999,"))
    np.testing.assert_array_equal(
        read(tmp_path, CLEAN.replace(",,", ",-9999.0,"), missing=["-9999"]), EXPECTED
    )
