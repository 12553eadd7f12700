"""``gpdask ground``."""

import threading
from argparse import Namespace
from collections import Counter
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from gpdask.cli import results
from gpdask.cli.cluster import use_cluster
from gpdask.io.scans import LABEL_FORMATS, SCAN_FORMATS, check_labels, read_scan, write_labels
from gpdask.kernels.parse import parse_kernel
from gpdask.notices import DeferredNotes, brief, deferring_to, logger, warn
from gpdask.outliers import segment_ground
from gpdask.runtime.graph import Graph
from gpdask.storage.files import check_destination
from gpdask.storage.location import Location

_KEYWORDS = """sensor_height threshold sectors bin_size seed_range adaptive kernel slope_scale
optimize""".split()  # noqa: SIM905
_drawing = threading.Lock()  # pyplot has one state for all threads


class _ScanJob(NamedTuple):
    scan: Location
    output: Location
    picture: Location | None
    overwrite: bool


def _label(job: _ScanJob, origin: Any, keywords: dict[str, Any]) -> str:
    """Label one scan and write it, and return a line that sums it up."""
    scan = read_scan(job.scan)
    points = scan.points[scan.usable] - (origin or scan.cloud.viewpoint[:3])
    segmented = segment_ground(points, **keywords)
    ground, height = np.zeros(len(scan.usable), bool), np.full(len(scan.usable), np.nan)
    ground[scan.usable], height[scan.usable] = (
        segmented["ground"].values,
        segmented["height"].values,
    )
    write_labels(scan, ground, height, job.output, job.overwrite)
    with _drawing:
        results.save_picture(
            lambda plot: plot.ground(points, segmented), job.picture, job.overwrite, quiet=True
        )
    return f"{ground.sum():,} of {len(ground):,} points are ground"


def _try_to_label(
    job: _ScanJob, origin: Any, keywords: dict[str, Any]
) -> tuple[list[str], str | None]:
    """Label a scan, and return its warnings and any error, so that one fault stops no other."""
    with deferring_to(notes := DeferredNotes()):
        try:
            _label(job, origin, keywords)
        except Exception as error:
            return [], brief(error, 500) or type(error).__name__
    return notes.warnings, None


def _stem(scan: Location) -> str:
    return PurePath(scan.name).stem.removesuffix(".copc")


def _jobs(options: Namespace) -> list[_ScanJob]:
    """A job for each scan in the folder, after checking that all outputs can be written."""
    folder, output = options.scan, options.output
    files = [folder / name for name in folder.names() if (folder / name).suffix in SCAN_FORMATS]
    if not (scans := [file for file in files if not file.name.startswith(".")]):
        raise ValueError(f"{options.scan} has no file that ends in {', '.join(SCAN_FORMATS)}")
    stem, count = Counter(_stem(file).lower() for file in scans).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scans are called {stem}, and would share an output; rename one")
    if options.plot not in (None, True):
        raise ValueError("each scan of a folder gets a picture of its own; give --plot no name")
    if not output.is_dir() and (output.exists() or output.suffix in LABEL_FORMATS):
        raise ValueError("the output for a folder is a folder; choose its files' kind by --format")
    if output.local:
        output.local.mkdir(exist_ok=True)
    jobs = []
    for scan in scans:
        suffix = f".{options.format}" if options.format else scan.suffix
        path = output / (_stem(scan) + suffix.replace(".bin", ".pcd"))
        picture = results.picture_beside(path) if options.plot else None
        jobs.append(_ScanJob(scan, path, picture, options.overwrite))
        check_labels(path)
        for file in filter(None, (path, picture)):
            check_destination(file, (), options.overwrite, [scan])
    return jobs


def _folder(options: Namespace, keywords: dict[str, Any]) -> None:
    jobs, graph = _jobs(options), Graph()
    with use_cluster(options):
        tasks = [graph.add("scan", _try_to_label, job, options.origin, keywords) for job in jobs]
        outcomes = graph.compute(tasks, "scans")
    for job, (notes, fault) in zip(jobs, outcomes):
        for note in [*notes, *[fault] * bool(fault)]:
            warn(note if job.scan.name in note else f"{job.scan.name}: {note}")
    if failed := [job.scan.name for job, (_, fault) in zip(jobs, outcomes) if fault]:
        raise ValueError(
            f"{len(failed)} of {len(jobs)} scans could not be labelled ({brief(', '.join(failed))})"
            + f"; the others are in {options.output}" * (len(failed) < len(jobs))
        )
    logger.info("wrote the labels of %d scans to %s", len(jobs), options.output)


def run(options: Namespace) -> None:
    """Label one scan, or each scan of a folder."""
    keywords = {name: value for name in _KEYWORDS if (value := getattr(options, name)) is not None}
    if options.kernel:
        keywords["kernel"] = parse_kernel(options.kernel)
    if options.origin and len(options.origin) != 3:
        raise ValueError("--origin takes the sensor's place as X,Y,Z")
    if options.scan.is_dir():
        _folder(options, keywords)
        return
    if options.format:
        raise ValueError("--format is for a folder of scans; one output goes by its name")
    options.file = options.scan
    results.check_outputs(options, LABEL_FORMATS)
    check_labels(options.output)
    job = _ScanJob(options.scan, options.output, options.plot, options.overwrite)
    summary = _label(job, options.origin, keywords)
    written = " and ".join(str(path) for path in (options.output, options.plot) if path)
    logger.info("%s; wrote %s", summary, written)
