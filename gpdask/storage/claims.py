"""One writer at a time for each name on a disk, and the folder in which it makes its draft."""

import errno
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

#: Seconds to wait for a name. Another job may hold it only to see that it can be written.
_PATIENCE = 1.0
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: SQLite frees the room again as it fails to commit, so no trial would show it.
_SAYS_FULL = re.compile(
    "no space left|disk is full|quota exceeded|file too large|failed to commit", re.IGNORECASE
)


def _clear_drafts(path: Path) -> None:
    ours = re.compile(rf"\.{re.escape(path.name)}\.\w{{8}}\.partial")
    for name in filter(ours.fullmatch, os.listdir(path.parent)):
        shutil.rmtree(path.parent / name, ignore_errors=True)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold the lock of ``path``. The system frees that of a killed job, but its file stays."""
    file, deadline = path.with_name(f".{path.name}.lock"), time.monotonic() + _PATIENCE
    with ExitStack() as stack:
        while True:
            abandoned = file.exists()
            try:
                stack.enter_context(locket.lock_file(str(file), timeout=0))
            except locket.LockError:
                if time.monotonic() > deadline:
                    raise FileExistsError(
                        f"another process is writing {path}; wait for it, or choose another name"
                    ) from None
                time.sleep(0.05)
                continue
            except OSError:  # some network drives have no locks; the name is checked at the end
                abandoned = False
                break
            if file.exists():
                break
            stack.close()  # its last holder deleted it meanwhile
        if abandoned:
            _clear_drafts(path)
        try:
            yield
        finally:
            with suppress(OSError):
                file.unlink()


def _is_full(error: Exception, folder: Path | None) -> bool:
    """Whether the disk is the cause. HDF5 and GDAL do not say, so it is tried."""
    if getattr(error, "errno", None) in _FULL or _SAYS_FULL.search(str(error)):
        return True
    if folder is None or isinstance(error, ValueError | FileExistsError):
        return False
    try:
        (folder / ".trial").write_bytes(os.urandom(1 << 18))
    except OSError as trial:
        return trial.errno in _FULL
    return False


@contextmanager
def scratch_folder(beside: Path, name: str, shown: object) -> Iterator[Path]:
    """A hidden folder for the block. If its disk fills, the error says so of the file ``shown``."""
    folder = None
    try:
        yield (folder := Path(tempfile.mkdtemp(".partial", f".{name}.", beside)))
    except Exception as error:
        if not _is_full(error, folder):
            raise
        # A library that failed may keep its file open, which would keep the disk full.
        for file in folder.iterdir() if folder else ():
            with suppress(OSError):
                os.truncate(file, 0)
        raise OSError(
            errno.ENOSPC,
            f"the disk of {beside} is full, or a quota is reached, so {shown} is not written; make "
            "room, or write it elsewhere",
        ) from error
    finally:
        if folder is not None:  # after a failure, a worker may still be writing there
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def claimed(path: Path) -> Iterator[Path]:
    """A `scratch_folder` beside ``path``. No other job writes that name while the block runs."""
    with _locked(path), scratch_folder(path.parent, path.name, path) as folder:
        yield folder
