"""Where data lie: a path, or a URL that fsspec knows."""

import copy
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, Self

from gpdask.notices import brief
from gpdask.storage.ranges import open_ranges

URL = re.compile(r"([a-z][\w+.-]*::)*[a-z][\w+.-]+://", re.IGNORECASE)
#: The user and password of a URL, and the query that signs one.
CREDENTIALS = re.compile(r"(?<=://)[^/\s]*:[^/\s]*(?=@)|(?<=\?)[^\s'\"]*=[^\s'\"]*")
_HARMLESS = re.compile("endpoint|region|profile|protocol", re.IGNORECASE)
#: In these an upload appears whole or not at all.
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "oss", "memory"}
_EXTRAS = {"s3": "s3", "s3a": "s3"}


class StorageError(OSError):
    """A server could not be reached, or refused a request."""


class FileStamp(NamedTuple):
    """What tells a file from an earlier one of its name, without reading it."""

    size: int
    version: str = ""


def _stamp(info: Mapping[str, Any]) -> FileStamp:
    marks = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
    return FileStamp(info.get("size") or 0, str(next(filter(None, map(info.get, marks)), "")))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and not _HARMLESS.search(name):
            yield value


class Location:
    """A file or a folder of files, on this machine or behind fsspec. `locate` makes one.

    Its text, its ``repr`` and its errors never show a password, a signature or a storage option.
    It can be sent to workers, which connect by themselves.
    """

    #: Whether it was given as a store object of Zarr's, whose name need not tell so.
    is_zarr = False

    def __init__(self, address: str, options: Mapping[str, Any] | None = None) -> None:
        is_url = bool(URL.match(address))
        self._shown = CREDENTIALS.sub("…", address) if is_url else address
        self._address = address if is_url else os.path.abspath(address)
        self._options, self._key, self._is_url = dict(options or {}), "", is_url
        self.protocol = address.split(":")[0].lower() if is_url else "file"
        self.read_only = self._on_web

    def __str__(self) -> str:
        stem = self._shown.removesuffix("?…")
        return f"{stem.rstrip('/')}/{self._key}" if self._key and stem else stem or self._key

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __dask_tokenize__(self) -> str:
        return str(self) if self._is_url else self.path

    def __truediv__(self, key: str) -> Self:
        child = copy.copy(self)
        child._key = "/".join(filter(None, (self._key, key)))
        return child

    @property
    def local(self) -> Path | None:
        """The path, if it is on this machine's disks."""
        return None if self._is_url else Path(self._address, self._key)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return (
            PurePosixPath(str(self).split("::")[0]).name if self._is_url else Path(str(self)).name
        )

    @property
    def suffix(self) -> str:
        """The ending of the name, in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    @property
    def format(self) -> str:
        """The ending that says how to write it."""
        return ".zarr" if self.is_zarr else self.suffix

    def renamed(self, name: str) -> "Location":
        """The file called ``name`` in the same folder."""
        if self._key:
            sibling = copy.copy(self)
            sibling._key = str(PurePosixPath(self._key).with_name(name))
            return sibling
        address = self._address if self._is_url else self._shown
        address, mark, query = address.partition("?") if self._on_web else (address, "", "")
        before, _, after = address.rpartition(self.name)
        return Location(f"{before}{name}{after}{mark}{query}", self._options)

    @property
    def _on_web(self) -> bool:
        return self.protocol in ("http", "https")

    def _connect(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        if not self._is_url:
            return url_to_fs("file://")[0], Path(self._address, self._key).as_posix()
        try:
            fs, path = url_to_fs(self._address, **self._options)  # fsspec keeps the connection
        except ImportError as error:
            extra = _EXTRAS.get(self.protocol)
            way_out = f'pip install "gpdask[{extra}]"' if extra else error
            raise ImportError(f"the URL {self} needs another package: {way_out}") from None
        path, mark, query = path.partition("?") if self._on_web else (path, "", "")
        return fs, (f"{path.rstrip('/')}/{self._key}" if self._key else path) + mark + query

    @property
    def path(self) -> str:
        """The path within its file system."""
        with self.connected() as (_, path):
            return path

    def _redacted(self, error: BaseException) -> str:
        text = CREDENTIALS.sub("…", str(error))
        for secret in (*_secrets(self._options), *CREDENTIALS.findall(self._address)):
            text = text.replace(secret, "…")
        return str(brief(text, 400)) or type(error).__name__

    @contextmanager
    def connected(self) -> Iterator[tuple[Any, str]]:
        """The file system and the path in it. A server's faults become `StorageError`."""
        try:
            yield self._connect()
        except (MemoryError, ImportError, StorageError):
            raise
        except Exception as error:  # each file system fails in its own way
            if self.local is not None:
                raise
            # fsspec calls a web server that is down a missing file.
            down = self._on_web and isinstance(error.__cause__, OSError)
            if isinstance(error, FileNotFoundError) and not down:
                raise FileNotFoundError(f"there is no {self}") from None
            cause = self._redacted(error.__cause__ if down and error.__cause__ else error)
            raise StorageError(
                f"cannot use {self} ({cause}); check the URL, the network, and the credentials "
                "in storage_options (--storage-options)"
            ) from None

    def _info(self) -> dict[str, Any] | None:
        absent = suppress(FileNotFoundError, NotADirectoryError)
        with absent, self.connected() as (fs, path):
            fs.invalidate_cache()
            return dict(fs.info(path))
        return None

    def exists(self) -> bool:
        """Whether there is a file or a folder."""
        return self._info() is not None or (self._on_web and self.is_store())

    def is_store(self) -> bool:
        """Whether it is the folder of a Zarr store."""
        return any((self / name)._info() for name in ("zarr.json", ".zgroup"))

    def is_dir(self) -> bool:
        """Whether it is a folder. A web server has none but Zarr stores."""
        if self._on_web:
            return self.suffix in ("", ".zarr") and self.is_store()
        return (self._info() or {}).get("type") == "directory"

    def is_pattern(self) -> bool:
        """Whether it has a ``*`` that stands for many files."""
        return "*" in str(self) and not self._on_web and not (self.local and self.local.exists())

    def same_as(self, other: "Location") -> bool:
        """Whether both name one file."""
        if self.local and other.local:
            return self.local.exists() and other.local.exists() and self.local.samefile(other.local)
        return str(self).rstrip("/") == str(other).rstrip("/")

    def stamp(self) -> FileStamp:
        """The size and version of the file."""
        with self.connected() as (fs, path):
            fs.invalidate_cache()
            return _stamp(fs.info(path))

    def files(self) -> dict[str, FileStamp]:
        """Every file below the folder, by its key: its path from there."""
        with suppress(FileNotFoundError), self.connected() as (fs, path):
            fs.invalidate_cache()
            prefix = f"{path.rstrip('/')}/".lstrip("/")
            found = {name.lstrip("/"): info for name, info in fs.find(path, detail=True).items()}
            return {
                name.removeprefix(prefix): _stamp(info)
                for name, info in sorted(found.items())
                if name.startswith(prefix) and not name.endswith("/")
            }
        return {}

    def matches(self) -> tuple["Location", dict[str, bool]]:
        """For a pattern: the folder above its first ``*``, and whether each match is a folder."""
        address = self._address if self._is_url else self._shown
        folder = Location(address[: address.rfind("/", 0, address.index("*")) + 1], self._options)
        with self.connected() as (fs, path):
            fs.invalidate_cache()
            found = fs.glob(path, detail=True)
        prefix = folder.path.strip("/")
        return folder, {
            name.lstrip("/").removeprefix(prefix).strip("/"): info["type"] == "directory"
            for name, info in found.items()
        }

    def split_part(self) -> tuple["Location", str | None]:
        """``FILE:NAME`` as its parts. A file whose own name has a colon is taken whole."""
        address = self._address if self._is_url else self._shown
        file, colon, part = address.rpartition(":")
        # In a URL the colon may be that of its scheme or of its port.
        if not colon or self._key or (self._is_url and "/" not in file.partition("://")[2]):
            return self, None
        whole = Location(file, self._options)
        return (whole, part) if not self.exists() and whole.exists() else (self, None)

    def names(self) -> list[str]:
        """What lies directly in the folder."""
        with suppress(FileNotFoundError, NotADirectoryError), self.connected() as (fs, path):
            fs.invalidate_cache()
            return sorted({PurePosixPath(name).name for name in fs.ls(path, detail=False)})
        return []

    def sizes(self, keys: Sequence[str]) -> list[int]:
        """The sizes of files in the folder, all of which must exist."""
        with self.connected() as (fs, _):
            fs.invalidate_cache()
            return list(fs.sizes([(self / key).path for key in keys]))

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        """The bytes of the file, or those of a slice, or None if there is no such file."""
        absent = suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError)
        with absent, self.connected() as (fs, path):
            return bytes(fs.cat_file(path, start=start, end=end))
        return None

    def has_ranges(self) -> bool:
        """Whether a slice of the file can be read alone, which a web server need not allow."""
        if not self._on_web:
            return True
        with self.connected() as (fs, path):
            headers = {**fs.kwargs.get("headers", {}), "Range": "bytes=0-3"}
            with fs.open(path, block_size=0, headers=headers) as file:
                return len(file.read(5) + file.read(1)) == 4 < self.stamp().size

    def open(self, mode: str = "rb") -> IO[bytes]:
        """The file, to read."""
        return open_ranges(self.read, self.stamp().size, str(self))

    def write(self, data: bytes) -> None:
        """Store the file, with the folders that it needs."""
        with self._writing() as (fs, path):
            fs.pipe_file(path, data)

    def upload(self, file: Path) -> None:
        """Store a copy of a local file."""
        with self._writing() as (fs, path):
            fs.put_file(str(file), path)

    @contextmanager
    def _writing(self) -> Iterator[tuple[Any, str]]:
        with self.connected() as (fs, path):
            if self.protocol in _OBJECT_STORES:
                yield fs, path
                return
            fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            yield fs, (draft := f"{path}.{uuid.uuid4().hex}.partial")
            fs.mv(draft, path)

    def download(self, file: Path) -> None:
        """Copy the file to this machine."""
        with self.connected() as (fs, path):
            fs.get_file(path, str(file))

    def delete(self, keys: Iterable[str]) -> None:
        """Remove files from the folder, if they are there."""
        with self.connected() as (fs, _):
            paths = [(self / key).path for key in keys]
            # Many go in one request, but that reads their names as patterns.
            if len(paths) > 1 and fs.async_impl and not re.search(r"[*?\[]", "".join(paths)):
                with suppress(FileNotFoundError):
                    return fs.rm(paths)  # type: ignore[no-any-return]
            for path in paths:
                with suppress(FileNotFoundError):
                    fs.rm_file(path)
