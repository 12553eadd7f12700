"""Tables, maps and models in a bucket, on the web, in a Zarr store object or in an open file."""

import io
import json
import os
import signal
import sys
import uuid

import dask
import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from zarr.storage import LocalStore, MemoryStore

import gpdask as gd
from gpdask.cli import main
from gpdask.io.rasters import open_map
from gpdask.storage import drafts, journal, relay
from gpdask.storage.locate import locate
from gpdask.storage.location import StorageError
from tests.helpers import assert_close, scattered
from tests.processes import started
from tests.servers import SECRET, s3_server, web_server

pytestmark = [pytest.mark.usefixtures("in_folder"), pytest.mark.xdist_group("forkserver")]
X, Y = scattered(60)
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": Y})
KERNEL = "exponential(1, 30) + nugget(0.05)"
VALUES = np.arange(48.0).reshape(6, 8)


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as options:
        yield options


@pytest.fixture
def bucket(s3):
    return f"s3://bucket/{uuid.uuid4().hex}"


@pytest.fixture(params=["folder", "s3", "memory", "store"])
def place(request):
    """Where a store may go, and the storage options."""
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/m.zarr", request.getfixturevalue("s3")
    url = f"memory://{uuid.uuid4().hex}/m.zarr"
    return {"folder": "m.zarr", "memory": url, "store": MemoryStore()}[request.param], None


def field(values=VALUES, visit=None, name="prediction"):
    blocks = da.from_array(values, (2, 4))
    blocks = blocks.map_blocks(visit, meta=blocks._meta) if visit else blocks
    coords = {"y": np.arange(6.0), "x": np.arange(8.0) + values[-1, -1], "z": values[-1, -1]}
    return xr.Dataset({name: (("y", "x"), blocks)}, coords)


def opened(store, options, **keywords):
    """As xarray reads it, with no code of ours."""
    return xr.open_zarr(store, storage_options=options, chunks=None, **keywords).load()


def failing_at(count, seen):
    def visit(block):
        seen.append(block[0, 0])
        if len(seen) == count:
            raise KeyboardInterrupt
        return block

    return visit


def test_a_cut_off_map_never_opens_and_is_resumed(place):
    (store, options), seen = place, []
    lazy, keywords = field(visit=failing_at(5, seen)), {"inputs": 1, "storage_options": options}
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            gd.write_map(lazy, store, **keywords)
        with pytest.raises((FileNotFoundError, ValueError, KeyError)):
            opened(store, options)
        with pytest.raises(FileExistsError, match="inputs changed"):
            gd.write_map(lazy, store, inputs=2, storage_options=options)
        gd.write_map(lazy, store, **keywords)
    assert len(seen) == 7 and opened(store, options)["prediction"].equals(field()["prediction"])
    assert not any(".partial" in key for key in locate(store, options).files())
    with pytest.raises(FileExistsError, match="overwrite=True"):
        gd.write_map(lazy, store, **keywords)


def test_an_old_map_stays_whole_until_the_new_one_is_and_leaves_nothing(place):
    store, options = place
    gd.write_map(field().assign(old=field()["prediction"]), store, storage_options=options)
    gaps = np.where(VALUES < 16, np.nan, -VALUES)  # Zarr stores no chunk that is all NaN
    for values in (gaps, VALUES):
        before = opened(store, options)
        with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt):
            lazy = field(2 * VALUES, failing_at(6, []))
            gd.write_map(lazy, store, overwrite=True, storage_options=options)
        assert opened(store, options).identical(before)
        gd.write_map(field(values), store, overwrite=True, storage_options=options)
        for consolidated in (True, False):
            assert opened(store, options, consolidated=consolidated).equals(field(values))


def test_workers_write_the_chunks_if_they_share_the_store(place, client, monkeypatch):
    (store, options), carried, receive = place, [], drafts.Draft.receive
    monkeypatch.setattr(
        drafts.Draft, "receive", lambda *a: carried.append(a[1].data is not None) or receive(*a)
    )
    gd.write_map(field(), store, storage_options=options)
    assert carried == [not (options or store == "m.zarr")] * 6
    assert opened(store, options).equals(field())
    assert open_map(locate(store, options), {})["prediction"].sum().compute() == VALUES.sum()


def test_a_second_writer_stops_the_first(monkeypatch):
    monkeypatch.setattr(journal, "_PAUSE", 0)
    store = locate(f"memory://{uuid.uuid4().hex}/m.zarr")

    def visit(block):
        drafts.Draft.in_place(store)
        return block

    with pytest.raises(FileExistsError, match="another process is writing"):
        gd.write_map(field(visit=visit), store, inputs=1)
    assert not store.is_store()


def test_a_model_comes_back(place):
    store, options = place
    model = gd.Kriging(KERNEL).fit(X, Y)
    model.save(store, storage_options=options)
    assert_close(gd.load(store, storage_options=options).predict(X + 1), model.predict(X + 1))


def test_from_a_bucket_to_a_bucket_on_a_cluster(bucket, s3, client, monkeypatch):
    monkeypatch.setattr(relay.SharedInput, "answer", None)  # workers must read for themselves
    for at in (0, 30):
        TABLE[at : at + 30].to_parquet(f"{bucket}/in/{at}.parquet", storage_options=s3)
    table = gd.read_table(f"{bucket}/in/", [*"xyv"], lazy=True, storage_options=s3)
    model = gd.Kriging(KERNEL).fit(table[["x", "y"]], table["v"])
    expected = gd.Kriging(KERNEL).fit(TABLE[["x", "y"]], Y).predict_grid(spacing=10)
    for name in ("m.zarr", "m.nc"):
        gd.write_map(model.predict_grid(spacing=10), f"{bucket}/{name}", storage_options=s3)
        found = open_map(locate(f"{bucket}/{name}", s3))[list(expected)]
        assert_close(found.to_array(), expected.to_array())
    assert locate(bucket, s3).names() == ["in", "m.nc", "m.zarr"]


def test_a_killed_command_resumes_in_a_bucket(bucket, s3, tmp_path, capsys):
    TABLE.to_csv(f"{bucket}/t.csv.gz", index=False, storage_options=s3)
    grid = xr.Dataset(coords={"x": np.linspace(0, 99, 400), "y": np.linspace(0, 99, 400)})
    grid.to_zarr(f"{bucket}/grid.zarr", storage_options=s3, consolidated=False)
    (tmp_path / "keys.json").write_text(json.dumps(s3))
    command = ["krige", f"{bucket}/t.csv.gz", "--value", "v", "--kernel", KERNEL, "--tolerance"]
    command += ["0", "--grid", f"{bucket}/grid.zarr", "-o", f"{bucket}/m.zarr"]
    command += ["--storage-options", "keys.json"]
    script = (
        "import os, sys; from gpdask.storage.journal import Journal; from gpdask.cli import main\n"
        "add = Journal.add; Journal.add = lambda *a: add(*a) or os.kill(os.getpid(), 9)\n"
        "main(sys.argv[1:])"
    )
    with started([sys.executable, "-c", script, *command], tmp_path) as process:
        assert process.wait(120) == -signal.SIGKILL
    assert not any("zarr.json" in key for key in locate(f"{bucket}/m.zarr", s3).files())
    assert main(["fill", f"{bucket}/m.zarr", "-o", "m.nc", *command[-2:]]) == 1
    assert "is an unfinished output" in capsys.readouterr().err
    assert main(command) == 0 and "resuming: 1 of" in capsys.readouterr().err
    expected = gd.Kriging(KERNEL, tolerance=0).fit(TABLE[["x", "y"]], Y).predict_grid(grid)
    assert_close(opened(f"{bucket}/m.zarr", s3)[list(expected)].to_array(), expected.to_array())


def test_faults_of_a_bucket_name_the_cause_and_no_secret(bucket, s3):
    wrong = s3 | {"secret": f"not-{SECRET}"}
    for call in (
        lambda: gd.read_table(f"{bucket}/t.csv", ["v"], storage_options=wrong),
        lambda: gd.write_map(field(), f"{bucket}/m.zarr", storage_options=wrong),
        lambda: gd.load(f"{bucket}/m.zarr", storage_options=wrong),
    ):
        with pytest.raises(StorageError, match=r"cannot use s3://bucket/.*credentials") as caught:
            call()
        assert SECRET not in str(caught.value)
    with pytest.raises(FileNotFoundError, match=f"there is no {bucket}/t.csv"):
        gd.read_table(f"{bucket}/t.csv", ["v"], storage_options=s3)
    with pytest.raises(ValueError, match="no such bucket"):
        gd.write_map(field(), "s3://absent/m.nc", storage_options=s3)
    locate(f"{bucket}/m.zarr/notes.txt", s3).write(b"mine")
    with pytest.raises(FileExistsError, match="left alone"):
        gd.write_map(field(), f"{bucket}/m.zarr", overwrite=True, storage_options=s3)


@pytest.mark.parametrize("prefix", ["", "/ranges"])
def test_the_web_is_read_with_ranges_or_without(prefix, tmp_path):
    TABLE.to_csv("t.csv", index=False)
    TABLE.to_parquet("t.parquet")
    TABLE.to_excel("t.xlsx", index=False)
    geopandas.GeoDataFrame(TABLE[["v"]], geometry=shapely.points(X), crs=28992).to_file("t.shp")
    gd.Kriging(KERNEL).fit(X, Y).save("model.zarr")
    gd.write_map(field(), "m.zarr")
    with web_server(tmp_path) as url:
        url += prefix
        assert locate(f"{url}/t.csv").has_ranges() == bool(prefix)
        for name in ("t.csv", "t.parquet?signature=hush", "t.xlsx", "t.shp"):
            lazy = gd.read_table(f"{url}/{name}", [*"xyv"], lazy=True)
            assert_close(lazy.compute(), TABLE)
        assert lazy.compute().attrs["crs"] == "EPSG:28992"
        assert gd.load(f"{url}/model.zarr").kernel_ == gd.load("model.zarr").kernel_
        assert open_map(locate(f"{url}/m.zarr")).equals(field())
        with pytest.raises(ValueError, match=f"{url}/t.parquet has no column 'w'"):
            gd.read_table(f"{url}/t.parquet?signature=hush", ["w"])
        with pytest.raises(ValueError, match="can only be read"):
            gd.write_map(field(), f"{url}/new.zarr")
    with pytest.raises(StorageError, match="check the URL"):
        gd.read_table(f"{url}/t.csv", ["v"])


def test_open_files_file_urls_and_store_objects(tmp_path):
    for file in (io.StringIO(TABLE.to_csv()), io.BytesIO(TABLE.to_parquet())):
        assert_close(gd.read_table(file, [*"xyv"]), TABLE)
    gd.write_map(field(), (tmp_path / "a map.nc").as_uri())
    gd.write_map(field(), LocalStore("unnamed"))
    assert xr.load_dataset("a map.nc").equals(field()) and opened("unnamed", None).equals(field())
    assert gd.read_table(LocalStore("unnamed"), ["prediction"]).prediction.sum() == VALUES.sum()
    with pytest.raises(ValueError, match="can only be read"):
        gd.write_map(field(), LocalStore("unnamed", read_only=True), overwrite=True)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc")
def test_xarrays_own_writer_is_warned_of_if_workers_lack_the_folder(client, tmp_path):
    lazy = gd.Kriging(KERNEL).fit(X, Y).predict_grid(spacing=10)
    lazy.to_zarr(tmp_path / "shared.zarr", consolidated=False)
    # To each process this path leads to a working folder of its own.
    private = "/proc/self/cwd/m.zarr"
    (tmp_path / "elsewhere").mkdir()
    before = client.run(os.getcwd)
    client.run(os.chdir, tmp_path / "elsewhere")
    try:
        with pytest.warns(gd.GpdaskWarning, match=r"2 of 2 workers cannot see .* gd\.write_map"):
            (2 * lazy).to_zarr(private, consolidated=False)
        assert list(locate("m.zarr/prediction").files()) == ["zarr.json"]
        gd.write_map(lazy, private, overwrite=True)
    finally:
        for worker, folder in before.items():
            client.run(os.chdir, folder, workers=[worker])
    assert_close(opened("m.zarr", None)["prediction"], lazy["prediction"])
