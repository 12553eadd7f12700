"""LiDAR scans in KITTI's format, PCD, LAS or LAZ, and their ground labels."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.io.archives import Unpacked, damaged
from gpdask.io.clouds import read_las, unusable
from gpdask.io.extras import import_extra
from gpdask.io.outputs import write_table
from gpdask.io.pcd import Cloud, read_pcd, write_pcd
from gpdask.notices import warn
from gpdask.storage.files import atomically
from gpdask.storage.location import Location

SCAN_FORMATS = (".bin", ".pcd", ".las", ".laz")
LABEL_FORMATS = (".las", ".laz", ".pcd", ".csv", ".parquet", ".npy")
_UNCLASSIFIED, _GROUND = 1, 2


class Scan(NamedTuple):
    """The points of a file, with all that it says of them."""

    cloud: Cloud
    #: The points that a LAS file does not mark as withheld or as noise.
    usable: np.ndarray
    #: That file's own data.
    las: Any = None

    @property
    def points(self) -> np.ndarray:
        """The (n, 3) coordinates."""
        return np.column_stack([self.cloud.records[name] for name in "xyz"]).astype(float)


def _kitti(path: Path) -> Cloud:
    """Read KITTI's four float32 for each point, or five for nuScenes' files, named .pcd.bin."""
    names = ["x", "y", "z", "intensity", *["ring"] * path.name.lower().endswith(".pcd.bin")]
    if (size := path.stat().st_size) % (4 * len(names)):
        cause = f"its {size:,} bytes are no whole number of points of {len(names)} float32"
        raise damaged(path, ValueError(cause))
    records = np.fromfile(path, [(name, "<f4") for name in names])
    # With no header, only this tells that the records are of another length.
    if np.mean((records["intensity"] < 0) & (records["intensity"] != -1)) > 0.1:
        raise ValueError(
            f"{path} is not laid out as {', '.join(names)} in float32, since many intensities "
            "would be negative; convert it to PCD"
        )
    return Cloud(records)


def _read(path: Path) -> Scan:
    suffix, las = path.suffix.lower(), None
    if suffix not in SCAN_FORMATS:
        raise ValueError(f"cannot tell how to read {path}; scans end in {', '.join(SCAN_FORMATS)}")
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    if suffix in (".las", ".laz"):
        las, names = read_las(path), ["x", "y", "z", "intensity"]
        cloud = Cloud(np.rec.fromarrays([np.asarray(las[name]) for name in names], names=names))  # type: ignore[call-overload]
    else:
        cloud = _kitti(path) if suffix == ".bin" else read_pcd(path)
    kinds = cloud.records.dtype
    if not all(name in (kinds.names or ()) and not kinds[name].shape for name in "xyz"):
        raise ValueError(f"{path} needs the fields x, y and z, but has {list(kinds.names or ())}")
    if not len(cloud.records):
        raise ValueError(f"{path} has no points")
    return Scan(cloud, np.ones(len(cloud.records), bool) if las is None else ~unusable(las), las)


def read_scan(place: Location) -> Scan:
    """Read a scan in the format that its suffix names."""
    if place.local is not None:
        return _read(place.local if place.local.exists() else Path(str(place)))
    with Unpacked(place, None, SCAN_FORMATS).naming() as file:
        return _read(file)


def _new_las(scan: Scan, kept: np.ndarray, path: Path) -> Any:
    laspy, points = import_extra("laspy", "las", path), scan.points[kept]
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets, header.scales = np.floor(points.min(axis=0)), np.full(3, 1e-4)
    header.global_encoding.wkt = True  # the format asks for it, even with no system
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    las.return_number = las.number_of_returns = np.ones(len(points), "u1")
    if "intensity" in (scan.cloud.records.dtype.names or ()):
        values = np.nan_to_num(scan.cloud.records["intensity"][kept].astype(float))
        las.intensity = np.rint(values * (65535 if values.max() <= 1 else 1)).clip(0, 65535)
    return las


def _write_las(scan: Scan, ground: np.ndarray, path: Path) -> None:
    kept = np.isfinite(scan.points).all(axis=1)
    if not kept.all():
        warn(f"LAS cannot hold NaN, so {path.name} lacks those {(~kept).sum():,} points")
    las = _new_las(scan, kept, path) if scan.las is None else scan.las
    classes = np.array(las.classification)
    classes[scan.usable[kept] & np.isin(classes, (0, _GROUND))] = _UNCLASSIFIED
    classes[ground[kept]] = _GROUND
    las.classification = classes
    # COPC's index points into the chunks of the file that was read.
    for records in filter(None, (las.header.vlrs, las.header.evlrs)):
        for record in [record for record in records if record.user_id == "copc"]:
            records.remove(record)
    las.write(path)


def _with_ground(records: np.ndarray, ground: np.ndarray) -> np.ndarray:
    names = [name for name in records.dtype.names or () if name != "ground"]
    out = np.empty(
        len(records), [*((name, records.dtype[name]) for name in names), ("ground", "u1")]
    )
    out[names], out["ground"] = records[names], ground
    return out


def check_labels(path: Location) -> None:
    """Refuse an output that `write_labels` could not make."""
    if path.name.lower().endswith(".copc.laz"):
        raise ValueError(
            f"{path} would be plain LAZ with no COPC index; end its name in .laz alone"
        )
    for module in {".las": ["laspy"], ".laz": ["laspy", "lazrs"]}.get(path.suffix.lower(), ()):
        import_extra(module, "las", path)


def write_labels(
    scan: Scan, ground: np.ndarray, height: np.ndarray, path: Location, overwrite: bool
) -> None:
    """Write the points in their order, with their labels. A NumPy file has the labels alone."""
    if (suffix := path.suffix.lower()) in (".csv", ".parquet"):
        columns = {name: scan.cloud.records[name] for name in "xyz"}
        write_table(
            pd.DataFrame(columns).assign(ground=ground.astype("u1"), height=height), path, overwrite
        )
        return
    with atomically(path, overwrite) as draft:
        if suffix == ".npy":
            with draft.open("wb") as file:
                np.save(file, ground)
        elif suffix == ".pcd":
            write_pcd(scan.cloud._replace(records=_with_ground(scan.cloud.records, ground)), draft)
        else:
            _write_las(scan, ground, draft)
