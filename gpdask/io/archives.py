"""One file from a URL or out of a zip archive, on this machine with the files that belong to it."""

import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from gpdask.io import limits
from gpdask.notices import brief
from gpdask.runtime.resources import gigabytes
from gpdask.storage.files import AUXILIARY, free_space
from gpdask.storage.in_process import OpenFileLocation
from gpdask.storage.location import Location

VECTORS = (".shp", ".gpkg", ".fgb", ".geojson", ".json")
RASTERS = (".tif", ".tiff", ".asc", ".grd", ".nc", ".nc4")
TABLES = (
    ".csv",
    ".tsv",
    ".tab",
    ".dat",
    ".xyz",
    ".xlsx",
    ".xls",
    ".ods",
    ".parquet",
    ".las",
    ".laz",
)
SIDECARS = (".dbf", ".shx", ".prj", ".cpg", ".tfw", ".tifw", ".wld")
#: The sidecars of a raster whose endings come after its own: metadata, a mask and overviews.
_ADDED = (AUXILIARY, ".msk", ".ovr")
PROSE = re.compile(r"read_?me|licen[cs]e|copying|citation|metadata|datapackage", re.IGNORECASE)


def damaged(path: Any, error: Exception) -> ValueError:
    """The error for a file that cannot be unpacked or read to its end."""
    return ValueError(f"{path} is cut short or damaged ({error}); copy it again")


def choose_layer(path: Any, names: Sequence[str], wanted: str | None, kind: str = "layers") -> str:
    """The layer that is ``wanted``, or the only one."""
    matches = list(names) if wanted is None else [name for name in names if name == wanted]
    for form in (str, lambda name: PurePosixPath(name).name, lambda name: PurePosixPath(name).stem):
        matches = matches or [n for n in names if form(n).casefold() == str(wanted).casefold()]
    if len(matches) != 1:
        raise ValueError(
            f"{path} has the {kind} {brief(list(names), 1000)}; choose one as {path}:NAME"
            if names
            else f"{path} has no {kind} to read"
        )
    return matches[0]


def is_archive(path: Path) -> bool:
    """Whether it is a zip file, but no spreadsheet."""
    if path.is_dir():
        return False
    with path.open("rb") as file:
        if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return False
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except zipfile.BadZipFile as error:
        raise damaged(path, error) from None


def _candidates(archive: zipfile.ZipFile, suffixes: Sequence[str], asked: bool) -> list[str]:
    """The members that may hold the data. If one is ``asked`` for by name, any ending will do."""
    files = [
        PurePosixPath(member.filename)
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^./])", member.filename)
    ]
    files = [file for file in files if not file.name.lower().endswith((*SIDECARS, *_ADDED))]
    data = [file for file in files if not PROSE.match(file.name)]
    known = [file for file in data if file.suffix.lower() in (*suffixes, ".txt")]
    return [str(file) for file in (files if asked else known or data)]


class Unpacked:
    """A file on this machine. A download or a member of an archive is deleted with this object."""

    def __init__(self, place: Location, layer: str | None, suffixes: Sequence[str]) -> None:
        #: What to open, what to call it, and the layer that is still to be chosen in it.
        self.file, self.shown, self.layer = Path(str(place)), str(place), layer
        if place.local is None:
            self._download(place)
        with self.naming() as file:
            if not is_archive(file):
                return
        self._unpack(file, self.shown, suffixes)

    @property
    def is_copy(self) -> bool:
        """Whether the file lasts no longer than this object."""
        return "_folder" in vars(self)

    @cached_property
    def _folder(self) -> Path:
        self._temporary = tempfile.TemporaryDirectory(prefix="gpdask-")
        return Path(self._temporary.name)

    def _require_space(self, size: int, verb: str) -> None:
        if size > free_space(self._folder):
            raise OSError(
                f"{self.shown} {verb} {gigabytes(size)}, more than is free in "
                f"{self._folder.parent}; set TMPDIR to a larger disk"
            )

    def _download(self, place: Location) -> None:
        ending = "".join(PurePosixPath(place.name).suffixes[-2:])
        self.file = self._folder / f"download{ending}"
        if isinstance(place, OpenFileLocation):
            place.download(self.file)
            return
        self._require_space(place.stamp().size, "holds")
        place.download(self.file)
        tiff = place.suffix in (".tif", ".tiff")
        family = {".shp": SIDECARS[:4], ".asc": [".prj"], ".grd": [".prj"]}.get(place.suffix, ())
        for ending in _ADDED[:2] if tiff else ():
            if (other := place.renamed(place.name + ending)).exists():
                other.download(Path(f"{self.file}{ending}"))
        for suffix in [".tfw", ".prj"] if tiff else family:
            suffix = suffix.upper() if self.file.suffix.isupper() else suffix
            if (other := place.renamed(PurePosixPath(place.name).stem + suffix)).exists():
                other.download(self.file.with_suffix(suffix))

    def _unpack(self, file: Path, path: str, suffixes: Sequence[str]) -> None:
        try:
            with zipfile.ZipFile(file) as archive:
                self._extract(archive, path, suffixes)
        except (zipfile.BadZipFile, EOFError, zlib.error) as error:
            raise damaged(path, error) from None
        except (RuntimeError, NotImplementedError):
            raise ValueError(
                f"{path} has a password or an unusual compression; unpack it first"
            ) from None
        if is_archive(self.file):
            raise ValueError(f"{path} holds another archive; unpack it first")

    def _extract(self, archive: zipfile.ZipFile, path: str, suffixes: Sequence[str]) -> None:
        names = _candidates(archive, suffixes, False)
        if len(names) == 1 and names[0].lower().endswith(".gpkg"):
            name = PurePosixPath(names[0])
        else:
            names = _candidates(archive, suffixes, self.layer is not None)
            name, self.layer = PurePosixPath(choose_layer(path, names, self.layer, "files")), None
        self.shown = f"{path}:{name}"
        suffix, start = name.suffix.lower(), str(name.parent / name.stem)
        family = [suffix, *SIDECARS, *(suffix + ending for ending in _ADDED[:2])]
        members = {
            ending: member
            for member in archive.infolist()
            if (inner := str(PurePosixPath(member.filename))).startswith(start)
            and (ending := inner[len(start) :].lower()) in family
        }
        size, folder = sum(member.file_size for member in members.values()), self._folder
        parsed = name.suffix.lower() in (".json", ".geojson", ".asc")
        limits.refuse_size(self.shown, size, limits.MOST_PARSED if parsed else limits.MOST_BYTES)
        self._require_space(size, "unpacks to")
        # The names are ours, so no member can reach out of the folder.
        self.file = folder / f"member{name.suffix.lower()}"
        for suffix, member in members.items():
            with archive.open(member) as packed, (folder / f"member{suffix}").open("wb") as file:
                shutil.copyfileobj(packed, file)

    @contextmanager
    def naming(self) -> Iterator[Path]:
        """The file to open. Errors in the block call it by the name that the user knows."""
        try:
            yield self.file
        except (ValueError, ImportError) as error:
            if not self.is_copy:
                raise
            kind = ImportError if isinstance(error, ImportError) else ValueError
            raise kind(str(error).replace(str(self.file), self.shown)) from None
