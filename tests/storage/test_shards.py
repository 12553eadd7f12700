"""Parts of a saved model that only workers hold."""

import json
import uuid
from pathlib import Path

import dask
import numpy as np
import pytest
from zarr.storage import MemoryStore

from gpdask.runtime.graph import Graph
from gpdask.storage import archive, drafts
from gpdask.storage.locate import locate
from gpdask.storage.relay import SharedInput


def part(i, scale=1):
    return {
        "points": scale * np.arange(12.0 * i).reshape(-1, 2).T,
        "rows": np.arange(i, dtype="i4"),
    }


def tree(make=part, count=3):
    parts = archive.Shards(count, lambda graph, i: graph.add("part", make, i))
    return {"level": np.ones(2), "deep": [{"parts": parts}]}


def assert_holds(model, scale=1):
    graph, parts = Graph(), model["deep"][0]["parts"]
    found = graph.compute([parts.add(graph, i) for i in range(parts.count)])
    np.testing.assert_equal(found, [part(i, scale) for i in range(3)])
    assert found[2]["rows"].dtype == "i4"


@pytest.fixture(params=["folder", "url", "store"])
def place(request, tmp_path):
    url = f"memory://{uuid.uuid4().hex}/m.zarr"
    return {"folder": tmp_path / "m.zarr", "url": url, "store": MemoryStore()}[request.param]


def version(place):
    return json.loads((locate(place) / "zarr.json").read())["attributes"]["version"]


@pytest.mark.parametrize("scheduler", ["threads", "sync"])
def test_a_model_without_shards_replaces_one_with_them(place, scheduler):
    with dask.config.set(scheduler=scheduler):
        archive.write(place, "test", tree(), False)
        assert_holds(archive.read(place)[1])
    assert version(place) == 5
    archive.write(place, "test", {"level": np.ones(2)}, True)
    assert len(locate(place).files()) == 3


def test_shards_pass_through_the_client_only_if_workers_lack_the_store(place, client, monkeypatch):
    carried, receive = [], drafts.Draft.receive
    monkeypatch.setattr(
        drafts.Draft, "receive", lambda *a: carried.append(a[1].data is not None) or receive(*a)
    )
    archive.write(place, "test", tree(), False)
    shared = isinstance(place, Path)
    assert carried == [not shared] * 3
    asked, answer = [], SharedInput.answer
    monkeypatch.setattr(SharedInput, "answer", lambda *a: asked.append(a[1]) or answer(*a))
    assert_holds(archive.read(place)[1])
    assert len(asked) == (0 if shared else 3)


def test_saving_over_its_own_store_keeps_both_the_store_and_the_loaded_model(place):
    archive.write(place, "test", tree(), False)
    loaded = archive.read(place)[1]
    archive.write(place, "test", loaded, True)
    assert_holds(loaded)
    assert_holds(archive.read(place)[1])
    archive.write(place, "test", tree(lambda i: part(i, 2)), True)
    assert_holds(archive.read(place)[1], 2)
    with pytest.raises(FileNotFoundError, match="load it again"):
        assert_holds(loaded)


def test_a_failed_save_never_opens_and_loses_nothing(place):
    failing = tree(lambda i: part(i, 1 // (i - 1)))
    with pytest.raises(ZeroDivisionError):
        archive.write(place, "test", failing, False)
    with pytest.raises((FileNotFoundError, ValueError), match=r"no saved model|unfinished"):
        archive.read(place)
    archive.write(place, "test", tree(), False)
    with pytest.raises(ZeroDivisionError):
        archive.write(place, "test", failing | {"level": np.zeros(2)}, True)
    assert_holds(model := archive.read(place)[1])
    assert model["level"].tolist() == [1, 1]


def test_a_missing_short_or_altered_shard_is_named(place):
    archive.write(place, "test", tree(), False)
    file = locate(place) / next(key for key in locate(place).files() if key.endswith(".npz"))
    data = file.read()
    file.write(data[:-1] + b"?")
    with pytest.raises(ValueError, match=r"damaged .*fails its checksum"):
        assert_holds(archive.read(place)[1])
    file.write(data[:-1])
    with pytest.raises(ValueError, match=r"damaged .*cut short"):
        archive.read(place)
    file.delete([""])
    with pytest.raises(ValueError, match=r"damaged .*is missing"):
        archive.read(place)


def test_a_shard_holds_no_python_objects(tmp_path):
    with pytest.raises(TypeError, match="'names' is of another type"):
        archive.write(tmp_path / "m", "test", tree(lambda i: {"names": np.array([{}])}), False)
