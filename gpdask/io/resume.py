"""A map as a Zarr store that survives ``kill -9``.

Beside its `Draft` lie ``job.json``, which says what it is a map of, and a `Journal` of the
finished chunks. On a disk all three are in ``NAME.zarr.partial/``.
"""

import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from gpdask.notices import logger
from gpdask.runtime.streaming import each_block
from gpdask.storage.claims import claimed
from gpdask.storage.drafts import Draft, Receipt, drafted
from gpdask.storage.files import RECORDS, refuse_existing, replace
from gpdask.storage.journal import Journal
from gpdask.storage.location import Location

_NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")
#: The attributes that must agree. A kernel fitted anew may differ in its last digits.
_MODEL = ("source", "kernel", "noise", "method", "trend", "transform", "tolerance", "loss")


def _records(path: Location) -> Location:
    return path.renamed(f"{path.name}{RECORDS}") if path.local else path / RECORDS


def _changed(path: Location, what: str) -> FileExistsError:
    return FileExistsError(
        f"{_records(path) if path.local else path} is an unfinished map whose {what} changed "
        "since, so it is not resumed; restore them, or pass --overwrite to start again"
    )


def _job(records: Location) -> dict[str, Any] | None:
    try:
        return dict(json.loads((records / "job.json").read() or b""))
    except ValueError:
        return None


def check_resumable(path: Location, inputs: Any, overwrite: bool) -> None:
    """Refuse an unfinished store of other inputs. This needs no model, so it can come first."""
    job = _job(_records(path))
    if job is not None and job.get("inputs") != tokenize(inputs) and not overwrite:
        raise _changed(path, "inputs")


def _same_model(one: str, other: str) -> bool:
    a, b = (np.array(_NUMBER.findall(text), dtype=float) for text in (one, other))
    return _NUMBER.sub("0", one) == _NUMBER.sub("0", other) and np.allclose(a, b, 1e-6, 0)


def _layout_to_resume(path: Location, job: dict[str, Any], overwrite: bool) -> Any:
    """The layout of the unfinished store, if there is one of this job."""
    if (before := _job(_records(path))) is None:
        return None
    same = before.get("inputs") == job["inputs"] and before.get("grid") == job["grid"]
    if same and "layout" in before and _same_model(str(before.get("model")), job["model"]):
        return before["layout"]
    if not overwrite:
        raise _changed(path, "model or software" if same else "inputs")
    return None


@contextmanager
def _lasting_draft(path: Location, overwrite: bool) -> Iterator[tuple[Location, Location]]:
    """The places of a draft and of its records, which outlive a failure of the block."""
    records = _records(path)
    if path.local is None or (folder := records.local) is None:
        yield path, records
        return
    with claimed(path.local) as scratch:
        refuse_existing(path, overwrite)
        folder.mkdir(exist_ok=True)
        ours = re.compile(r"(lock|job\.json|journal|store|writer)(\.\w+\.partial)?")
        if not all(ours.fullmatch(entry.name) for entry in folder.iterdir()):
            raise FileExistsError(f"{records} holds other files, so it is left alone; move it away")
        yield records / "store", records
        refuse_existing(path, overwrite)
        replace(folder / "store", path.local, scratch)
        shutil.rmtree(folder)


def _new_layout(field: xr.Dataset, store: Location) -> dict[str, Any]:
    from gpdask.storage.zarr_chunks import unused_separator  # it imports Zarr, which is slow

    chunks = {str(name): var.data.chunksize for name, var in field.items() if var.chunks}
    return {"chunks": chunks, "separator": unused_separator(store)}


def _write(field: xr.Dataset, draft: Draft, layout: dict[str, Any], journal: Journal) -> None:
    """Store what the ``journal`` lacks, and finish the draft."""
    from gpdask.storage.zarr_chunks import ChunkWriter, MetadataStore

    # Another cluster may cut the map differently, so the layout of the first run decides.
    arrays = {name: field[name].data.rechunk(tuple(c)) for name, c in layout["chunks"].items()}
    blanks = {
        name: field[name].copy(data=da.empty(array.shape, dtype=array.dtype, chunks=array.chunks))
        for name, array in arrays.items()
    }
    for name, blank in blanks.items():
        blank.encoding = blank.encoding | {"chunks": arrays[name].chunksize}
        blank.encoding.pop("shards", None)
    outline = MetadataStore(draft, layout["separator"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        field.assign(blanks).to_zarr(outline, compute=False, zarr_format=3)
    metadata, sizes = outline.metadata(), outline.sizes
    writers = [ChunkWriter(draft, name, metadata[f"{name}/zarr.json"]) for name in arrays]
    grids = [array.numblocks for array in arrays.values()]
    done = journal.intact(
        lambda number, at: writers[number].key(np.unravel_index(at, grids[number]))
    )
    sizes |= {receipt.key: receipt.size for receipt in done.values() if receipt.size}
    if done:
        total = sum(array.npartitions for array in arrays.values())
        logger.info("resuming: %d of %d chunks are already written", len(done), total)
    relayed = False

    def receive(number: int, block: int, receipt: Receipt) -> None:
        nonlocal relayed
        if receipt.data is not None and not relayed:
            relayed = True
            logger.info("a worker cannot reach the output, so its chunks pass through the client")
        if draft.receive(receipt).size:
            sizes[receipt.key] = receipt.size
        journal.add(number, block, receipt)

    with journal:
        each_block(list(arrays.values()), receive, "map", writers, done)
    draft.finish(sizes, metadata)


def to_zarr(field: xr.Dataset, path: Location, inputs: Any, overwrite: bool) -> None:
    """Write ``field``. With ``inputs``, go on from where an earlier call stopped."""
    if inputs is None:
        if path.local is None:  # there a draft has no place of its own
            check_resumable(path, inputs, overwrite)
        with drafted(path, overwrite) as draft:
            Journal(draft).clear()
            _write(field, draft, _new_layout(field, draft.store), Journal(draft, kept=False))
        return
    coordinates = {str(name): coord.values for name, coord in field.coords.items()}
    shapes = {str(name): (var.shape, str(var.dtype), not var.chunks) for name, var in field.items()}
    job = {
        "inputs": tokenize(inputs),
        "grid": tokenize(coordinates, shapes),
        "model": repr([str(field.attrs.get(name)) for name in _MODEL]),
    }
    with _lasting_draft(path, overwrite) as (store, records):
        layout = _layout_to_resume(path, job, overwrite)
        journal = Journal(draft := Draft.begin(store, records))
        if layout is None:
            journal.clear()
            if store.local is not None:
                shutil.rmtree(store.local, ignore_errors=True)
            layout = _new_layout(field, store)
            (records / "job.json").write(json.dumps(job | {"layout": layout}).encode())
        _write(field, draft, layout, journal)
