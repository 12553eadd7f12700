"""`write_report`, which gathers the findings and sections of a model into one page."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

from gpdask.inputs.cells import Cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.grid_rasters import GridRaster
from gpdask.inputs.masks import RasterMask
from gpdask.io.outputs import REPORT_FORMATS
from gpdask.notices import DeferredNotes, WarningNote, deferring_to, warn
from gpdask.plot.fields import one_variable
from gpdask.report import of_stack, sections
from gpdask.report.estimators import SUBJECTS
from gpdask.report.findings import examine
from gpdask.report.page import page
from gpdask.report.plain import MEANINGS, explained
from gpdask.report.subject import Finding, Sections, Subject
from gpdask.runtime.scheduler import watching
from gpdask.storage.files import atomically, check_destination
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

_MOST_CELLS = 2e6
#: Attributes that have a section of their own.
_SHOWN = ("notes", "contest", "forms", "sources", "walls")


@watching()
def _thinned(field: xr.Dataset) -> xr.Dataset:
    """Thin the map to as many cells as the pictures need, and compute it once."""
    steps, sizes = dict.fromkeys(field.sizes, 1), dict(field.sizes)
    while math.prod(sizes.values()) > _MOST_CELLS:
        steps[dim := max(sizes, key=sizes.__getitem__)] += 1
        sizes[dim] = -(-field.sizes[dim] // steps[dim])
    return field.thin(steps).compute()


def _subject_map(field: xr.Dataset, subject: Subject) -> Any:
    """Select the subject's variable or field from a map of several."""
    if subject.variable is None:
        return field
    if f"{subject.variable}_prediction" not in field:
        return field.sel(field=subject.variable, drop=True)
    return one_variable(field, subject.variable).drop_vars("quantiles", errors="ignore")


def _cells(field: xr.Dataset, subject: Subject) -> np.ndarray | None:
    """A sample of the map's cells that have a value, in the model's coordinates."""
    if subject.space is None:
        return None
    try:
        with deferring_to(DeferredNotes()):  # these warnings were given when the map was made
            grid = Grid.resolve(subject.labels.frame, field)
    except ValueError:  # targets in a table
        return None
    filled = field["prediction"].notnull()
    filled = filled.any([dim for dim in filled.dims if dim not in grid.dims])
    mask = RasterMask(GridRaster(filled.transpose(*grid.dims).values))
    return Cells(grid, mask).sample()[0] if filled.any() else None


def compose(
    model: Any, field: Any, validation: Any, title: str | None, input_notes: Sequence[str] = ()
) -> str:
    """Return the report as HTML. ``input_notes`` come from outside the fit, as from file input."""
    if isinstance(model, xr.DataArray | xr.Dataset | tuple) and not hasattr(model, "_kind"):
        return _of_accessor(model, title, input_notes)
    if (kind := getattr(model, "_kind", None)) not in SUBJECTS:
        raise TypeError(
            "a report is of a fitted estimator, or of the details that reconstruct gives with "
            f"return_details=True; not of a {type(model).__name__}"
        )
    if validation is not None and not hasattr(model, "cross_validate"):
        raise ValueError(f"a {type(model).__name__} has no cross_validate; leave validation= out")
    if field is not None and not any(
        str(n).endswith("prediction") for n in getattr(field, "data_vars", ())
    ):
        raise TypeError("field must be the Dataset that predict_grid or reconstruct returns")
    findings: list[Finding] = []
    body: Sections = {}
    with pyplot.ioff(), deferring_to(late := DeferredNotes()):
        subjects = SUBJECTS[kind](model, validation)
        shown = None if field is None else _thinned(field)
        for subject in subjects:
            subject_map = None if shown is None else _subject_map(shown, subject)
            prefix = f"{subject.name}: " * (len(subjects) > 1)
            for finding in examine(
                subject, None if subject_map is None else _cells(subject_map, subject)
            ):
                findings.append(finding._replace(headline=prefix + finding.headline))
            body |= {
                prefix + name: parts for name, parts in sections.of(subject, subject_map).items()
            }
    for warning in dict.fromkeys(late.warnings):
        warn(warning)
    attrs = {} if field is None else field.attrs
    attrs = attrs or (model._attrs() if hasattr(model, "_map_validation") else {})
    notes = [*input_notes, *getattr(model, "notes_", ()), *late.warnings]
    title = title or f"Report on {', '.join(subject.name for subject in subjects)}"
    return _page(title, findings, body, notes, attrs)


def _of_accessor(result: Any, title: str | None, input_notes: Sequence[str]) -> str:
    """The report on what ``fill_gaps`` or ``krige`` returned."""
    if not (found := of_stack.results_in(result)):
        raise TypeError(
            "this array has no record of a model in its attrs; give a fitted estimator, the "
            "details of reconstruct with return_details=True, or a result of .gpdask.fill_gaps"
        )
    body: Sections = {}
    attrs: dict[str, Any] = {}
    findings, notes = [], list(input_notes)
    with pyplot.ioff():
        for mean, variance, record in found:
            prefix = f"{mean.name}: " * (len(found) > 1)
            some, parts = of_stack.describe(mean, variance, record)
            findings += [one._replace(headline=prefix + one.headline) for one in some]
            body |= {prefix + name: part for name, part in parts.items()}
            attrs |= {prefix + key: value for key, value in record.items() if key not in _SHOWN}
            # Attributes do not tell which notes were warnings, but the serious ones are known.
            for note in record["notes"].splitlines():
                notes.append(WarningNote(note) if any(m[0] in note for m in MEANINGS) else note)
    title = title or f"Report on {', '.join(str(mean.name or 'the array') for mean, *_ in found)}"
    return _page(title, findings, body, notes, attrs)


def _page(
    title: str, findings: list[Finding], body: Sections, notes: list[str], attrs: dict[Any, Any]
) -> str:
    warnings = dict.fromkeys(note for note in notes if isinstance(note, WarningNote))
    notes += str(attrs.get("notes", "")).splitlines()
    folded: Sections = {
        "Every choice that was made": [
            [note for note in dict.fromkeys(notes) if note not in warnings]
        ],
        "Model and settings": [
            {k.replace("_", " "): v for k, v in attrs.items() if k not in _SHOWN}
        ],
    }
    folded = {name: parts for name, parts in folded.items() if parts[0]}
    return page(title, [*map(explained, warnings), *findings], body, folded)


def write_report(
    model: Any,
    path: str | Path,
    field: xr.Dataset | None = None,
    *,
    validation: pd.DataFrame | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page that tells, in plain words, whether a map can be trusted.

    It opens with an overall assessment and the warnings. Then come the map, the cross-validation
    errors and where they lie, the histogram, the trend, and the candidates with their scores.

    Parameters
    ----------
    model : estimator, or a result
        Any fitted or loaded one; the details that `reconstruct` gives with ``return_details``; or
        what the accessor's ``fill_gaps``, or its ``krige`` of a stack, returned.
    path : str or Path
        Ends in ``.html``. The page has no script, and loads no other file.
    field : xarray.Dataset, optional
        The model's map. A lazy one is computed, so load it first if you need it again.
    validation : pandas.DataFrame, optional
        From the model's ``cross_validate``. By default whole lines, holes or stations are held out
        where the readings come in such groups, and otherwise one reading at a time.
    title : str, optional
        The page's heading.
    overwrite : bool
        Replace the file if it exists.
    """
    check_destination(place := locate(path), REPORT_FORMATS, overwrite)
    store(compose(model, field, validation, title), place, overwrite)


def store(text: str, path: Location, overwrite: bool) -> None:
    """Write the HTML ``text`` to ``path`` atomically."""
    with atomically(path, overwrite) as draft:
        draft.write_text(text, "utf-8")
