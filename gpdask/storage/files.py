"""Where an output may go, and how it gets there in one step."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gpdask.storage.in_process import OpenFileLocation
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

#: The folder in which a store that cannot be renamed keeps the records of its draft.
RECORDS = ".partial"


def drafts_folder(path: Location) -> Path:
    """Where a file is made before it takes its name, or is uploaded."""
    return path.local.parent if path.local else Path(tempfile.gettempdir())


@contextmanager
def _draft(path: Location) -> Iterator[Path]:
    beside = drafts_folder(path)
    # After a failure, a worker may still be writing there.
    with tempfile.TemporaryDirectory(".partial", f".{path.name}.", beside, True) as folder:
        yield Path(folder, path.name)


def _check_writable(path: Location) -> None:
    if path.read_only:
        raise ValueError(f"cannot write {path}, which can only be read; choose another place")
    if isinstance(path, OpenFileLocation):
        return
    if path.local is None:
        # Credentials may be good for a store's prefix alone.
        single = path.format not in ("", ".zarr")
        trial = path.renamed(f"{path.name}{RECORDS}") if single else path / f"{RECORDS}/trial"
        try:
            trial.write(b"0")
        except FileNotFoundError:
            raise ValueError(f"cannot write {path}: there is no such bucket or folder") from None
        trial.delete([""])
        return
    if not path.local.parent.is_dir() or not os.access(path.local.parent, os.W_OK):
        raise ValueError(
            f"cannot write {path}: {Path(str(path)).parent} is not a folder that can be written to"
        )
    try:  # permissions say little on a network drive, or to root
        with _draft(path) as draft:
            draft.write_bytes(b"0")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another place") from None


def check_destination(
    path: Path | Location,
    formats: Sequence[str],
    overwrite: bool,
    inputs: Sequence[Path | Location] = (),
) -> None:
    """Refuse an output that could not or must not be written. No ``formats`` means any name."""
    path = locate(path)
    if formats and path.format not in formats:
        raise ValueError(f"cannot tell how to write {path}; end its name with {', '.join(formats)}")
    _check_writable(path)
    if not path.exists():
        return
    if any(path.same_as(locate(given)) for given in inputs):
        raise ValueError(f"{path} is also an input; choose another name for the output")
    foreign = path.is_dir() and not path.is_store()
    if foreign and path.local is None:
        keys = path.files()
        if not keys or f"{RECORDS}/writer" in keys:  # nothing yet, or a draft
            return
    if not overwrite:
        raise FileExistsError(
            f"{path} exists; pass --overwrite (in Python, overwrite=True) to replace it"
        )
    if foreign:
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
def atomically(path: Path | Location) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block raises nothing.

    Only a single file can go to a URL in this way. A store there needs a `Draft`.
    """
    path = locate(path)
    with _draft(path) as draft:
        yield draft
        if path.local is None:
            path.upload(draft)
            return
        if draft.is_file():  # or a power cut could leave the name on an empty file
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        replace(draft, path.local)
