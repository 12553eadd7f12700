"""Where an output may go, and how it gets there in one step."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from gpdask.storage.claims import claimed, scratch_folder
from gpdask.storage.in_process import OpenFileLocation
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

#: The folder in which a store that cannot be renamed keeps the records of its draft.
RECORDS = ".partial"
#: What GDAL adds to a raster's name for the file with all that the format itself cannot hold.
AUXILIARY = ".aux.xml"


def drafts_folder(path: Location) -> Path:
    """Where a file is made before it takes its name, or is uploaded."""
    return path.local.parent if path.local else Path(tempfile.gettempdir())


def _drafts(path: Location) -> AbstractContextManager[Path]:
    if path.local is None:
        return scratch_folder(drafts_folder(path), path.name, path)
    return claimed(path.local)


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
        with _drafts(path) as folder:
            (folder / path.name).write_bytes(b"0")
    except FileExistsError:
        raise
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another place") from None


def refuse_existing(path: Location, overwrite: bool) -> None:
    """Stop if the name is taken, and may not be."""
    if not overwrite and path.exists():
        raise FileExistsError(
            f"{path} exists; pass --overwrite (in Python, overwrite=True) to replace it"
        )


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
    refuse_existing(path, overwrite)
    if foreign:
        raise FileExistsError(
            f"{path} is a folder but no Zarr store, so it is left alone; choose another name"
        )


def free_space(folder: Path) -> int:
    """Bytes that can still be written there."""
    return shutil.disk_usage(folder).free


def replace(draft: Path, path: Path, scratch: Path) -> None:
    """Give ``draft`` the name ``path``. A folder cannot be renamed over, so it steps aside.

    It goes to the ``scratch`` folder only once the draft has its name, so a kill loses neither.
    """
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
        aside.parent.rename(scratch / aside.parent.name)


def _publish(draft: Path, path: Location) -> None:
    if path.local is None:
        path.upload(draft)
        return
    if draft.is_file():  # or a power cut could leave the name on an empty file
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    replace(draft, path.local, draft.parent)


@contextmanager
def atomically(
    path: Path | Location, overwrite: bool, sidecars: Sequence[str] = ()
) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if the block raises nothing.

    ``sidecars`` are added to the name for the files that belong to it. They come along if the
    block writes them, and those of an older file are deleted. Only single files can go to a URL in
    this way. A store there needs a `Draft`.
    """
    path = locate(path)
    with _drafts(path) as folder:
        refuse_existing(path, overwrite)
        yield folder / path.name
        refuse_existing(path, overwrite)  # a writer that takes no lock may have been quicker
        for name in (f"{path.name}{ending}" for ending in sidecars):
            if (folder / name).exists():
                _publish(folder / name, path.renamed(name))
            elif (stale := path.renamed(name)).local is not None:
                stale.local.unlink(missing_ok=True)
            elif not isinstance(path, OpenFileLocation) and stale.exists():
                stale.delete([""])
        _publish(folder / path.name, path)
