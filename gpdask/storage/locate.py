"""Whatever a user gives for a place, as a `Location`."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from gpdask.storage.in_process import OpenFileLocation, ZarrStoreLocation
from gpdask.storage.location import CREDENTIALS, URL, Location


def _behind(fs: Any, path: str) -> Location:
    fs = getattr(fs, "sync_fs", fs)
    options = {k: v for k, v in fs.storage_options.items() if k not in ("asynchronous", "loop")}
    return locate(fs.unstrip_protocol(path), options)


def _of_store(store: Any) -> Location:
    from zarr import storage

    if isinstance(store, storage.StorePath):
        return _of_store(store.store) / store.path
    if type(store) is storage.LocalStore:
        return Location(str(store.root))
    if type(store) is storage.FsspecStore and not {"fo", "fs"} & set(
        getattr(store.fs, "sync_fs", store.fs).storage_options
    ):
        return _behind(store.fs, store.path)
    return ZarrStoreLocation(store, f"the {type(store).__name__}")


def is_zarr_object(place: Any) -> bool:
    """Whether it is a store of Zarr's or a mapping of fsspec's, which need no name."""
    if "zarr" in sys.modules:
        from zarr.abc.store import Store
        from zarr.storage import StorePath

        if isinstance(place, Store | StorePath):
            return True
    return isinstance(place, Mapping) and hasattr(place, "fs")


def locate(place: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """The `Location` of whatever a user may give for a file or a store.

    ``storage_options`` go to fsspec. They may be grouped by protocol, as in ``{"s3": {…}}``.
    """
    if isinstance(place, Location):
        return place
    if is_zarr_object(place):
        if hasattr(place, "dirfs"):  # a mapping of fsspec's
            location = _behind(place.fs, place.root)
        else:
            (location := _of_store(place)).read_only |= place.read_only
        location.is_zarr = True
        return location
    if hasattr(place, "read") or hasattr(place, "write"):
        name = getattr(place, "name", None) or getattr(place, "path", None)
        named = isinstance(name, str) and not name.startswith("<")
        return OpenFileLocation(
            place, CREDENTIALS.sub("…", str(name)) if named else "the open file"
        )
    if hasattr(place, "fs") and hasattr(place, "path"):  # of fsspec.open, or a UPath
        return _behind(place.fs, place.path)
    if not isinstance(place, str | os.PathLike):
        raise TypeError(
            f"a path, a URL, a Zarr store or an open file is needed, not a {type(place).__name__}"
        )
    if not URL.match(address := os.fspath(place)):
        return Location(address)
    if address.lower().startswith("file://"):
        from urllib.request import url2pathname

        return Location(url2pathname(address[7:].removeprefix("localhost")))
    options = dict(storage_options or {})
    if "::" not in address.partition("://")[0]:
        from fsspec import available_protocols

        groups = {name: options.pop(name) for name in set(options) & set(available_protocols())}
        options |= groups.get(address.partition("://")[0], {})
    return Location(address, options)
