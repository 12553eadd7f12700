"""What a report shows of a result of the accessor, which carries its own record in its attrs."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.plot.labels import literal
from gpdask.report.page import Picture
from gpdask.report.pictures import panel
from gpdask.report.subject import Finding, Sections, Severity, significant_digits
from gpdask.runtime.scheduler import watching

_PREFIX = "gpdask_"
#: The most slices that are drawn, and the most cells along a side of each.
_SLICES, _SIDE = 3, 800


def record_of(array: xr.DataArray) -> dict[str, Any]:
    """The attributes in which ``fill_gaps`` recorded its model, without their prefix."""
    attrs = array.attrs.items()
    return {key.removeprefix(_PREFIX): value for key, value in attrs if key.startswith(_PREFIX)}


def results_in(result: Any) -> list[tuple[xr.DataArray, xr.DataArray | None, dict[str, Any]]]:
    """Each kriged variable of a result, with its variance if that is at hand, and its record."""
    if isinstance(result, tuple) and isinstance(result[0], xr.Dataset):
        result = result[0].assign({f"{name}_variance": v for name, v in result[1].items()})
    if not isinstance(result, xr.Dataset):
        mean, variance = result if isinstance(result, tuple) else (result, None)
        return [(mean, variance, record)] if (record := record_of(mean)) else []
    if "prediction" in result and "form" in result.attrs:
        return [(result["prediction"], result.get("variance"), result.attrs)]
    return [
        (mean, result.get(f"{str(name).removesuffix('_prediction')}_variance"), record)
        for name, mean in result.items()
        if (record := record_of(mean))
    ]


def _race(record: dict[str, Any], unit: str) -> tuple[list[Finding], list[Any]]:
    table = pd.DataFrame(json.loads(record["forms"]))
    best, alone = table[table["form"] == record["form"]].iloc[0], table.iloc[0]
    against = f", against {significant_digits(alone.rmse)} for the slices alone" * (
        best.form != alone.form
    )
    findings = [
        Finding(
            Severity.PASSED,
            f"Hidden readings were missed by about {significant_digits(best.rmse)} {unit}".strip()
            + ".",
            f"That is the RMSE of {best.form}{against}.",
        ),
        Finding(
            Severity.NOTE,
            "The uncertainty is fitted to those misses.",
            "It holds as far as the real gaps are like the hidden readings. If clouds come with "
            "weather of their own, the values under them can differ in a way that no test sees.",
        ),
    ]
    rows = [
        (
            r.form,
            f"{r.rmse:.4g}",
            f"{r.crps:.4g}",
            "chosen" if r.form == best.form else "",
        )
        for r in table.sort_values("rmse").itertuples()
    ]
    return findings, [
        f"Each form predicted {record['held_out']}, which were hidden from it. Lower scores are "
        "better. A slower or more elaborate form had to win clearly.",
        pd.DataFrame(rows, columns=["form", "RMSE", "CRPS", "verdict"]),
    ]


def _draw(axis: Any, array: xr.DataArray, title: str, colours: str) -> None:
    array.plot(ax=axis, **({"cmap": colours, "center": False} if array.ndim == 2 else {}))
    axis.set_title(literal(title))


@watching()
def _pictures(mean: xr.DataArray, variance: xr.DataArray | None) -> list[Any]:
    """A few slices, from the first to the last, each beside its standard deviation."""
    timed = [dim for dim in mean.dims if mean[dim].dtype.kind in "mMO" or dim == "time"]
    dims = [*timed[:1], *(dim for dim in mean.dims if dim not in timed[:1])]
    others, pictures = dims[: max(mean.ndim - 2, 0)], []
    for share in np.linspace(0, 1, min(_SLICES, max([1, *(mean.sizes[d] for d in others)]))):
        index: dict[Any, Any] = {
            dim: slice(None, None, size // _SIDE + 1) for dim, size in mean.sizes.items()
        }
        index |= {dim: round(share * (mean.sizes[dim] - 1)) for dim in others}
        where = ", ".join(
            str(mean[dim].values[index[dim]])[:16].removesuffix("T00:00") for dim in others
        )
        layers = {"result": mean} | (
            {} if variance is None else {"standard deviation": variance**0.5}
        )
        found = xr.Dataset(
            {k: v.isel(index).drop_attrs(deep=False) for k, v in layers.items()}
        ).compute()
        for (name, layer), colours in zip(found.items(), ("viridis", "magma")):
            if layer.notnull().any() and layer.size > 1:
                layer = layer.drop_vars(
                    [d for d in layer.dims if layer[d].dtype.kind in "OUS"]
                ).squeeze()
                pictures.append(Picture.of(panel(_draw, layer, where, colours), f"{name} {where}"))
    return pictures


def describe(
    mean: xr.DataArray, variance: xr.DataArray | None, record: dict[str, Any]
) -> tuple[list[Finding], Sections]:
    """The findings and the sections of one kriged variable."""
    sections: Sections = {
        "Some slices" if mean.ndim > 2 else "The result": _pictures(mean, variance)
    }
    if record.get("forms", "").startswith("["):
        findings, sections["Forms"] = _race(record, str(mean.attrs.get("units", "")))
        return findings, sections
    tested = [note for note in record["notes"].splitlines() if "held-out RMSE" in note]
    if tested:
        return [
            Finding(Severity.NOTE, "The model was tested on hidden readings.", "; ".join(tested))
        ], sections
    detail = (
        "Leave the kernel out to have the model chosen, and its uncertainty fitted, by such a test."
    )
    return [
        Finding(Severity.CAUTION, "The model was not tested on hidden readings.", detail)
    ], sections
