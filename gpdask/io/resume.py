"""A Zarr store that survives ``kill -9``.

Until it is whole it lies in ``NAME.zarr.partial/``, beside ``job.json``, which says what it is a
map of, and ``journal``, which has a line with a checksum for each finished chunk.
"""

import json
import re
import shutil
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import locket
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.tokenize import tokenize

from gpdask.notices import logger
from gpdask.runtime.streaming import each_block
from gpdask.storage.files import atomically, replace

_NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")
#: The attributes that must agree. A kernel fitted anew may differ in its last digits.
_MODEL = ("source", "kernel", "noise", "method", "trend", "transform", "tolerance", "loss")


def _folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


def _changed(path: Path, what: str) -> FileExistsError:
    return FileExistsError(
        f"{_folder(path)} is an unfinished map whose {what} changed since, so it is not resumed; "
        "restore them, or pass --overwrite to start again"
    )


def _job(path: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((_folder(path) / "job.json").read_text()))
    except (OSError, ValueError):
        return None


def check_resumable(path: Path, inputs: Any, overwrite: bool) -> None:
    """Refuse an unfinished store of other inputs. This needs no model, so it can come first."""
    job = _job(path)
    if job is not None and job.get("inputs") != tokenize(inputs) and not overwrite:
        raise _changed(path, "inputs")


def _same_model(one: str, other: str) -> bool:
    a, b = (np.array(_NUMBER.findall(text), dtype=float) for text in (one, other))
    return _NUMBER.sub("0", one) == _NUMBER.sub("0", other) and np.allclose(a, b, 1e-6, 0)


def _checksum(block: np.ndarray) -> int:
    return zlib.crc32(np.where(np.isnan(block), np.nan, block + 0.0).astype("<f8").tobytes())


class _Journalled:
    """A Zarr array that notes each chunk once it is written."""

    def __init__(self, array: Any, number: int, chunks: Any, journal: IO[str]) -> None:
        self.array, self.number, self.journal = array, number, journal
        self.windows = slices_from_chunks(chunks)
        self._blocks = {str(window): block for block, window in enumerate(self.windows)}

    def __setitem__(self, window: Any, values: np.ndarray) -> None:
        self.array[window] = values
        print(self.number, self._blocks[str(window)], _checksum(values), file=self.journal)

    def holds(self, block: int, checksum: int) -> bool:
        """Whether a chunk is on disk as it was written, which a power cut may prevent."""
        try:
            return _checksum(self.array[self.windows[block]]) == checksum
        except Exception:  # each codec fails in its own way
            return False


def _create(field: xr.Dataset, store: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        field.to_zarr(store, compute=False, zarr_format=3)
    # Without its root the store does not open, so nobody takes it for a finished one.
    (store / "zarr.json").rename(store / "root.json")


def _fill(field: xr.Dataset, store: Path, journal: Path) -> None:
    import zarr

    names = [str(name) for name in field if field[name].chunks]
    stored = [zarr.open_array(store / name, mode="r+", zarr_format=3) for name in names]
    # Another cluster may cut the map differently, so the store's chunks decide.
    arrays = [field[name].data.rechunk(array.chunks) for name, array in zip(names, stored)]
    lines = re.findall(r"(?m)^(\d+) (\d+) (\d+)$", journal.read_text() if journal.exists() else "")
    with journal.open("a", buffering=1) as file:
        print(file=file)  # ends a line that was cut short
        targets = [_Journalled(array, i, arrays[i].chunks, file) for i, array in enumerate(stored)]
        done = {
            (number, block)
            for number, block, checksum in (map(int, line) for line in lines)
            if number < len(targets) and targets[number].holds(block, checksum)
        }
        if done:
            total = sum(array.npartitions for array in arrays)
            logger.info("resuming: %d of %d chunks are already written", len(done), total)
        if arrays:
            each_block(
                arrays,
                lambda i, j, v: targets[i].__setitem__(targets[i].windows[j], v),
                "map",
                done=done,
            )
    (store / "root.json").rename(store / "zarr.json")


def to_zarr(field: xr.Dataset, path: Path, inputs: Any, overwrite: bool) -> None:
    """Write ``field``. With ``inputs``, go on from where an earlier call stopped."""
    lazy = {name: var.data for name, var in field.items() if var.chunks}
    field = field.assign({n: field[n].copy(data=a.rechunk(a.chunksize)) for n, a in lazy.items()})
    if inputs is None:
        with atomically(path) as draft:
            _create(field, draft)
            _fill(field, draft, draft.with_name("journal"))
        return
    folder, coordinates = _folder(path), {str(n): coord.values for n, coord in field.coords.items()}
    job = {
        "inputs": tokenize(inputs),
        "grid": tokenize(coordinates, {str(name): var.shape for name, var in field.items()}),
        "model": repr([str(field.attrs.get(name)) for name in _MODEL]),
    }
    folder.mkdir(exist_ok=True)
    if {entry.name for entry in folder.iterdir()} - {"lock", "job.json", "journal", "store"}:
        raise FileExistsError(f"{folder} holds other files, so it is left alone; move it away")
    try:
        with locket.lock_file(str(folder / "lock"), timeout=0):
            _prepare_store(field, path, job, overwrite)
            _fill(field, folder / "store", folder / "journal")
            replace(folder / "store", path)
    except locket.LockError:
        raise FileExistsError(f"another process is writing {path}; wait for it") from None
    shutil.rmtree(folder)


def _prepare_store(field: xr.Dataset, path: Path, job: dict[str, Any], overwrite: bool) -> None:
    """Keep the unfinished store if it is of this job, and otherwise start one."""
    folder, before = _folder(path), _job(path)
    if before is not None and (folder / "store" / "root.json").exists():
        same = before.get("inputs") == job["inputs"] and before.get("grid") == job["grid"]
        if same and _same_model(str(before.get("model")), job["model"]):
            return
        if not overwrite:
            raise _changed(path, "model or software" if same else "inputs")
    for name in ("job.json", "journal"):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / "store", ignore_errors=True)
    _create(field, folder / "store")
    (folder / "job.json").write_text(json.dumps(job))
