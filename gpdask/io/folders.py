"""The files that make up one table: a folder as Dask and Spark write it, or a pattern."""

import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from dask.utils import natural_sort_key

from gpdask.io.archives import PROSE, SIDECARS, TABLES, VECTORS
from gpdask.io.names import listed
from gpdask.notices import logger
from gpdask.storage.location import Location

_PARQUET = (".parquet", ".parq", ".pq", ".geoparquet")
#: Hive gives its files no ending, and Dask ends its text files with ``.part``.
_KINDS = (*TABLES, *VECTORS[:-1], ".txt", ".part", ".zip", "")
_VERSIONED = re.compile(r"(^|/)(_delta_log/|\.hoodie/|metadata/.*\.metadata\.json$)")


class Member(NamedTuple):
    """A file of a table, and the columns that folders such as ``year=2024/`` give all its rows."""

    place: Location
    constants: Mapping[str, str | None]


def _kind(key: str) -> str:
    name = re.sub(r"\.(gz|bz2|xz)$", "", key.lower())
    suffix = PurePosixPath(name).suffix
    return ".parquet" if suffix in _PARQUET else "" if suffix[1:].isdigit() else suffix


def _constants(key: str) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in key.split("/")[:-1] if "=" in part)
    return {unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}


def _is_hidden(key: str) -> bool:
    return any(part.startswith((".", "_")) and "=" not in part for part in key.split("/"))


def _tables_in(folder: Location) -> list[str]:
    files = folder.files()
    if any(map(_VERSIONED.search, files)):
        raise ValueError(
            f"{folder} is a Delta, Hudi or Iceberg table, whose files hold deleted rows too; read "
            "it with that format's library, and give fit the Dask DataFrame"
        )
    visible = [
        key
        for key, stamp in files.items()
        if stamp.size and not _is_hidden(key) and _kind(key) not in SIDECARS
    ]
    keys = [k for k in visible if _kind(k) in _KINDS and not PROSE.match(PurePosixPath(k).name)]
    if not keys:
        raise ValueError(f"{folder} is a folder with no table in it; name a file, or a pattern")
    if len(kinds := sorted(set(map(_kind, keys)))) > 1:
        raise ValueError(
            f"{folder} holds tables of several kinds ({listed(kinds)}); choose with a pattern, "
            f"as in {folder / f'*{kinds[-1]}'}"
        )
    if others := sorted(set(visible) - set(keys)):
        logger.info("left out what is no table in %s: %s", folder, listed(others))
    return keys


def members(place: Location) -> list[Member]:
    """The files of the table at ``place``, with part 2 before part 10."""
    if place.is_pattern():
        folder, matches = place.matches()
        keys = []
        for key, is_folder in matches.items():
            if not _is_hidden(key):
                keys += [f"{key}/{k}" for k in _tables_in(folder / key)] if is_folder else [key]
        if not keys:
            raise FileNotFoundError(f"no file matches {place}")
    elif place.is_dir() and not place.is_store():
        folder, keys = place, _tables_in(place)
    else:
        return [Member(place, {})]
    return [Member(folder / k, _constants(k)) for k in sorted(set(keys), key=natural_sort_key)]
