import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask.io import limits
from gpdask.io.tables import Table

CLEAN = "x,y,dose,site\n1.5,2,0.125,a\n3,4.25,-7,b\n5,6,,c\n"
EXPECTED = [[1.5, 2, 0.125], [3, 4.25, -7], [5, 6, np.nan]]


def read(tmp_path, content, **keywords):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return gd.read_table(path, ["x", "y", "dose"], **keywords).to_numpy()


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
        CLEAN.replace("site", "site\nm,m,uSv/h,"),
        CLEAN.replace("x,y,dose", "X (m),Y [m],Dose (µSv/h)").encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";") + "\x1a",
        CLEAN.replace("\n", ",,,\n").replace("-7", "－７").replace(",,c", ",缺测,c").encode("gbk"),
        "A survey\n3\nx\ny\ndose\n1.5 2 1.25D-1\n3 4.25 -7\n5 6 NaN\n",
        "# x y dose\n1.5 2 .125\n# a remark, with, many, many, commas\n3 4.25 -7\n5 6 NaN\n",
    ],
    ids=lambda content: repr(content)[:24] if isinstance(content, str) else "bytes",
)
def test_tables_as_people_save_them(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-7", "~0.5"), "line 3 .* '~0.5' in column 'dose'"),
        (CLEAN.replace("dose", "rate"), "no column 'dose'; it has x, y, rate, site"),
        (CLEAN.replace("site", "x"), "2 columns called 'x'"),
        (CLEAN.replace("4.25", "4,25"), "line 3 .* more cells"),
        ("x;y;dose\n1;2;1,234\n", "--decimal"),
        ("x;y;dose\n181.072;2;1,5\n", "'181.072' .* --decimal"),
        ("x y dose\n1 2 3\n4 6\n7 8 9\n", "line 3 .* fewer cells"),
        (CLEAN.replace("-7", "inf"), "line 3 .* infinite"),
        (CLEAN.replace("-7", "1_0"), "line 3 .* not a number"),
        (CLEAN.replace("0.125", "~0.5"), "line 2 .* '~0.5'"),
        (gzip.compress(CLEAN.encode() * 99)[:60], "cut short"),
        (b"x" * 2_000_000, "is it a table"),
        (b"PAR1....", "damaged Parquet"),
        ('{"features": [{"geometry": {"type": "LineString"}}]}', "feature 1 .* LineString"),
        ("", "header"),
        (b"PK\x03\x04", "damaged"),
        (b"\xd0\xcf\x11\xe0", "no spreadsheet"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_flags_resolve_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "x;y;dose\n1;2;1,234\n", decimal=",")[0, 2] == 1.234
    assert read(tmp_path, "x;y;dose\n1;2;1,234\n", decimal=".")[0, 2] == 1234
    assert read(tmp_path, "x;y;dose\n181.072;2;1,5\n", decimal=",").tolist() == [[181072, 2, 1.5]]
    with pytest.warns(gd.GpdaskWarning, match="--na=-9999"):
        read(tmp_path, CLEAN.replace(",,", ",-9999,"))
    np.testing.assert_array_equal(
        read(tmp_path, CLEAN.replace(",,", ",-9999.0,"), na=["-9999"]), EXPECTED
    )


FRAME = pd.read_csv(io.StringIO(CLEAN))


def test_spreadsheets_and_parquet(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, FRAME.to_parquet()), EXPECTED)
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        pd.DataFrame({"about": ["made in", 2020]}).to_excel(writer, sheet_name="Notes")
        FRAME.to_excel(writer, sheet_name="May", index=False, startrow=2, startcol=1)
        writer.sheets["May"]["B1"] = "Survey"
    np.testing.assert_array_equal(read(tmp_path, book.getvalue()), EXPECTED)
    with pd.ExcelWriter(book, engine="openpyxl", mode="a") as writer:
        FRAME.assign(dose=[1, "~0.5", "2,5"]).to_excel(writer, sheet_name="June", index=False)
    with pytest.raises(ValueError, match=r"'May', 'June'.* --sheet"):
        read(tmp_path, book.getvalue())
    with pytest.raises(ValueError, match=r"row 3 .* '~0\.5'"):
        read(tmp_path, book.getvalue(), sheet="june")
    parsed = read(tmp_path, book.getvalue(), sheet="June", na=["~0.5"])
    np.testing.assert_array_equal(parsed[:, 2], [1, np.nan, 2.5])


@pytest.mark.parametrize(("shift", "axes"), [(0, ["lon", "lat"]), (1e5, ["x", "y"])])
def test_geojson_points(tmp_path, shift, axes):
    features = [
        {"geometry": {"type": "Point", "coordinates": [x + shift, y]}, "properties": {"dose": dose}}
        for x, y, dose in ([1.5, 2, "0.125"], [3, 4.25, -7], [5, 6, None])
    ]
    parsed = read(tmp_path, json.dumps({"type": "FeatureCollection", "features": features}))
    np.testing.assert_array_equal(parsed - [shift, 0, 0], EXPECTED)
    assert Table(tmp_path / "table.csv").coordinates(["dose"]) == axes


def test_a_file_with_no_header_has_numbered_columns(tmp_path):
    (path := tmp_path / "cloud.xyz").write_text("1,5 2 3\n4 5 6,25\n")
    for names in (["x", "y", "z"], ["1", "2", "3"]):
        assert gd.read_table(path, names).to_numpy().tolist() == [[1.5, 2, 3], [4, 5, 6.25]]


@pytest.mark.parametrize(
    ("codec", "name"), [("gbk", "剂量"), ("big5", "劑量"), ("cp1252", "Höhe"), ("cp1251", "Доза")]
)
def test_a_code_page_is_found_from_the_names(tmp_path, codec, name):
    (path := tmp_path / "table.csv").write_bytes(CLEAN.replace("dose", name).encode(codec))
    assert gd.read_table(path, [name])[name][3] == -7


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d %H:%M", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%d-%b-%y"),
        *('"%B %d, %Y"', "%Y年%m月%d日", "%Y-%m-%dT01:00:00+01:00", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates(tmp_path, form):
    days = pd.to_datetime(["2024-02-01", "2024-03-25", "2023-12-11"])
    (path := tmp_path / "t.csv").write_text(
        "time,dose\n" + "".join(f"{day.strftime(form)},1\n" for day in days) + "NA,2\n"
    )
    parsed = gd.read_table(path, ["time"])["time"]
    assert parsed[:3].tolist() == days.tolist() and pd.isna(parsed[5])


def test_dates_that_are_open_or_wrong(tmp_path):
    (path := tmp_path / "t.csv").write_text("time,dose\n01/02/2024,1\n03/02/2024,1\n")
    with pytest.raises(ValueError, match=r"line 2 .*'01/02/2024'.* --dates"):
        gd.read_table(path, ["time"])
    assert gd.read_table(path, ["time"], dates="mdy")["time"].dt.month.tolist() == [1, 3]
    for wrong in ("2024-13-01", "2024-02-30", "soon"):
        path.write_text(f"time,dose\n2024-01-02,1\n{wrong},1\n")
        with pytest.raises(ValueError, match=r"line 3 .* not a date"):
            gd.read_table(path, ["time"])


@given(
    st.lists(st.tuples(*[st.floats(-900, 900)] * 3), min_size=1, max_size=9),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
)
def test_every_digit_survives(tmp_path_factory, rows, marks):
    lines = [marks[0].join(repr(v).replace(".", marks[1]) for v in row) for row in rows]
    text = "\n".join([marks[0].join(["x", "y", "dose"]), *lines])
    assert read(tmp_path_factory.mktemp("t"), text, decimal=marks[1]).tolist() == [*map(list, rows)]


def test_a_file_past_the_limits_is_refused_with_its_size(tmp_path, monkeypatch):
    (path := tmp_path / "big.csv").write_text(CLEAN * 9999)
    with path.open("r+b") as file:
        file.truncate(11 * 10**9)  # sparse
    with pytest.raises(ValueError, match=r"11\.0 GB, past the limit of 10\.0 GB"):
        gd.read_table(path, ["x"])
    path.unlink()
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    for content in (CLEAN, FRAME.to_parquet()):
        with pytest.raises(ValueError, match="3 rows or more"):
            read(tmp_path, content)


def test_a_row_of_totals_is_no_station(tmp_path):
    rows = "site,x,y,dose\na,1.5,2,0.125\nb,3,4.25,-7\nc,5,6,\n"
    with pytest.warns(gd.GpdaskWarning, match="line 5 .* summary"):
        parsed = read(tmp_path, rows + "Total,9.5,12.25,-6.875\nMean:,3,4,-3\n")
    np.testing.assert_array_equal(parsed, EXPECTED)
    with pytest.warns(gd.GpdaskWarning, match="line 6 .* looks like a total"):
        read(tmp_path, rows + "d,1,1,1\n,10.5,13.25,\n")
