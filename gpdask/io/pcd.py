"""The Point Cloud Library's PCD format, as text, binary or compressed."""

import io
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gpdask.io import lzf
from gpdask.io.archives import damaged

_IDENTITY_POSE = (0, 0, 0, 1, 0, 0, 0)
_KINDS = {"F": "f", "I": "i", "U": "u"}


class Cloud(NamedTuple):
    """A record for each point, row after row of an image that is ``height`` high."""

    records: np.ndarray
    height: int = 1
    #: The sensor's position and its orientation as a quaternion, in the points' coordinates.
    viewpoint: tuple[float, ...] = _IDENTITY_POSE


def _header(file: BinaryIO, path: Path) -> dict[str, list[str]]:
    header: dict[str, list[str]] = {}
    for _ in range(1000):
        line = file.readline(100_000).decode("utf-8-sig", "replace")
        if words := line.partition("#")[0].split():
            header[words[0].upper()] = words[1:]
        if "DATA" in header:
            return header
    raise ValueError(f"{path} is no PCD file, or is cut short: its header has no DATA line")


def _layout(header: dict[str, list[str]]) -> np.dtype:
    """The type of a binary record. Fields called ``_`` are padding, and are left out."""
    names, offset, fields = header["FIELDS"], 0, {}
    counts = header.get("COUNT", ["1"] * len(names))
    for name, kind, size, count in zip(names, header["TYPE"], header["SIZE"], counts, strict=True):
        field_type = np.dtype((f"<{_KINDS[kind.upper()]}{size}", (int(count),) * (int(count) != 1)))
        if name != "_":
            fields[name] = field_type, offset
        offset += field_type.itemsize
    formats, offsets = map(list, zip(*fields.values()))
    layout = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": offset}
    return np.dtype(layout)  # type: ignore[call-overload]


def _from_text(body: bytes, header: dict[str, list[str]], layout: np.dtype) -> np.ndarray:
    counts = np.array(header.get("COUNT", [1] * len(header["FIELDS"])), dtype=int)
    kept = np.repeat([name != "_" for name in header["FIELDS"]], counts)
    kept = kept if len(body[:10_000].split(b"\n")[0].split()) == len(kept) else kept[kept]
    declared = [(name, layout[name]) for name in layout.names or ()]
    wide = [(name, "f8" if name in ("x", "y", "z") else kind) for name, kind in declared]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # for no rows
        columns = None if kept.all() else np.flatnonzero(kept).tolist()
        records = np.loadtxt(io.BytesIO(body), wide, usecols=columns, ndmin=1)
    # Projected coordinates would lose decimetres in the float32 that headers claim for them.
    far = any((abs(records[name]) > 1e4).any() for name in {*"xyz"} & {*dict(declared)})
    return records if far else records.astype(declared)


def _from_compressed(body: bytes, layout: np.dtype, count: int) -> np.ndarray:
    """Two sizes, and then all of one field after all of another, packed by LZF."""
    if len(body) < 8:
        raise ValueError("it ends with its header")
    packed, size = struct.unpack_from("<II", body)
    dense = np.dtype([(name, layout[name]) for name in layout.names or ()])
    if size not in (count * dense.itemsize, count * layout.itemsize):
        raise ValueError(f"its {size:,} bytes are not the {count:,} points that its header says")
    plain, records = lzf.decompress(body[8 : 8 + packed], size), np.empty(count, dense)
    # PCL leaves the padding out, but other writers keep it.
    stored = dense if size == count * dense.itemsize else layout
    for name, (kind, offset, *_) in (stored.fields or {}).items():
        records[name] = np.frombuffer(plain, kind, count, offset * count)
    return records


def read_pcd(path: Path) -> Cloud:
    """Read a PCD file with all of its fields."""
    with path.open("rb") as file:
        header, body = _header(file, path), file.read()
    try:
        layout, height = _layout(header), int(header.get("HEIGHT", [1])[0])
        count = int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * height
        viewpoint = tuple(np.array(header.get("VIEWPOINT", _IDENTITY_POSE), float).reshape(7))
        form = header["DATA"][0].lower()
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"the PCD header of {path} is incomplete or wrong ({error!r})") from None
    if form not in ("ascii", "binary", "binary_compressed"):
        raise ValueError(f"{path} holds its points as {form}; save it as binary or ascii")
    try:
        if form == "ascii":
            records = _from_text(body, header, layout)
        elif form == "binary_compressed":
            records = _from_compressed(body, layout, count)
        else:  # PCL pads its files to whole pages
            records = np.frombuffer(body, layout, min(count, len(body) // layout.itemsize))
        if len(records) != count:
            raise ValueError(f"it has {len(records):,} points, and its header says {count:,}")
    except ValueError as error:
        raise damaged(path, error) from None
    return Cloud(records, height if height > 0 and not count % height else 1, viewpoint)


def write_pcd(cloud: Cloud, path: Path) -> None:
    """Write ``cloud`` as binary PCD."""
    names, count = cloud.records.dtype.names or (), len(cloud.records)
    kinds = [cloud.records.dtype[name] for name in names]
    header: dict[str, list[Any]] = {
        "VERSION": ["0.7"],
        "FIELDS": ["_".join(name.split()) for name in names],
        "SIZE": [kind.base.itemsize for kind in kinds],
        "TYPE": [kind.base.kind.upper() for kind in kinds],
        "COUNT": [kind.itemsize // kind.base.itemsize for kind in kinds],
        "WIDTH": [count // cloud.height],
        "HEIGHT": [cloud.height],
        "VIEWPOINT": [f"{number:.17g}" for number in cloud.viewpoint],
        "POINTS": [count],
        "DATA": ["binary"],
    }
    text = "".join(f"{key} {' '.join(map(str, words))}\n" for key, words in header.items())
    path.write_bytes(text.encode() + cloud.records.astype(list(zip(names, kinds))).tobytes())
