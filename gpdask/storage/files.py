"""Where an output may go, and how it gets there in one step."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(".partial", f".{path.name}.", path.parent) as folder:
        yield Path(folder, path.name)


def check_destination(
    path: Path, formats: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()
) -> None:
    """Refuse an output that could not or must not be written. No ``formats`` means any name."""
    if formats and path.suffix.lower() not in formats:
        raise ValueError(f"cannot tell how to write {path}; end its name with {', '.join(formats)}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"cannot write {path}: {path.parent} is not a folder that can be written to"
        )
    try:  # permissions say little on a network drive, or to root
        with _draft(path) as draft:
            draft.write_bytes(b"0")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another place") from None
    if not path.exists():
        return
    if any(given is not None and given.exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is also an input; choose another name for the output")
    if not overwrite:
        raise FileExistsError(
            f"{path} exists; pass --overwrite (in Python, overwrite=True) to replace it"
        )
    if path.is_dir() and not is_store(path):
        raise FileExistsError(
            f"{path} is a folder but no Zarr store, so it is left alone; choose another name"
        )


def free_space(folder: Path) -> int:
    """Bytes that can still be written there."""
    return shutil.disk_usage(folder).free


def replace(draft: Path, path: Path) -> None:
    """Give ``draft`` the name ``path``. A folder cannot be renamed over, so it steps aside."""
    if not (path.is_dir() or (draft.is_dir() and path.exists())):
        draft.replace(path)
        return
    aside = Path(tempfile.mkdtemp(prefix=f"{path.name}.replaced.", dir=path.parent), path.name)
    try:
        path.rename(aside)
        draft.rename(path)
    finally:
        if not path.exists():
            aside.rename(path)
        shutil.rmtree(aside.parent)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block raises nothing."""
    with _draft(path) as draft:
        yield draft
        if draft.is_file():  # or a power cut could leave the name on an empty file
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        replace(draft, path)
