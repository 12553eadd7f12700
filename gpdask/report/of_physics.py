"""What a report says of a network and of an inversion."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.axes import Axis
from gpdask.frame.frame import Frame
from gpdask.inputs.labels import Labels
from gpdask.inverse.validation import explained, leave_one_out
from gpdask.plot import diagnostics
from gpdask.report.page import Picture
from gpdask.report.subject import (
    Finding,
    Sections,
    Severity,
    Subject,
    ValidationTable,
    significant_digits,
)

_IN_SAMPLE = (
    "These misses are at the readings that the network was trained on, so they flatter it. The "
    "hybrid method hides some, and gives an uncertainty too."
)


def training(model: Any) -> Sections:
    """The section on how a network was trained."""
    figure = diagnostics.history(model)
    figure.set_figwidth(5.2)
    caption = (
        "The curves show how far the network is from the readings and from its equation. All "
        "should fall and then level off."
    )
    learned = {name: significant_digits(value, 4) for name, value in model.coefficients_.items()}
    return {
        "Training": [
            caption,
            Picture.of(figure, "The loss, step by step"),
            *[learned] * bool(learned),
        ]
    }


def network(model: Any, table: None) -> list[Subject]:
    """Describe a `PINN`, with one subject for each of its fields."""
    trained, subjects = model._trained, []
    domain, count = trained.network.domain, len(trained.network.domain.axes)
    for at, name in enumerate(trained.fields):
        rows = trained.readings[~np.isnan(trained.readings[:, count + at])]
        points, values = rows[:, :count], rows[:, [count + at]]
        values = np.exp(values) if trained.network.log else values
        check: ValidationTable | str = "The network has no readings of this field to compare with."
        if len(rows):
            pairs = {"observed": values[:, 0], "prediction": trained.committees[name](points)[0]}
            check = ValidationTable(
                pd.DataFrame(pairs), np.arange(len(rows)), _IN_SAMPLE, blind=False
            )
        subject = Subject(trained.labels, points, values, check, space=domain.normalise)
        if len(trained.fields) > 1:
            subject.labels = dataclasses.replace(trained.labels, name=name, fields=None)
            subject.variable = name
        subjects.append(subject)
    subjects[-1].sections = training(model)
    return subjects


def inversion(model: Any, table: None) -> list[Subject]:
    """Describe a `KroneckerInversion`. Its readings are the data, placed on the data's grid."""
    index, validation = leave_one_out(model._fitted, model._data, model._residual(), model._device)
    names, columns = [], []
    for axis, at in zip(model._axes, index):
        placed = axis.data is not None and axis.data.ndim == 1 and axis.data.dtype.kind in "fiu"
        names.append(str(axis.data.dims[0]) if placed else f"axis {axis.number}")
        columns.append(axis.data.values[at] if placed else at)
    points = np.column_stack(columns[::-1]).astype(float)
    labels = Labels(Frame(tuple(map(Axis.named, names[::-1])), True), "data")
    some = f" These are {len(validation):,} of them, evenly spread." * (
        len(validation) < model._data.size
    )
    check = ValidationTable(
        validation,
        np.arange(len(validation)),
        f"Each datum was predicted from all the others.{some}",
    )
    finding, values = _learnt(explained(model._fitted)), validation[["observed"]].to_numpy()
    return [Subject(labels, points, values, check, indirect=True, findings=[finding])]


def _learnt(share: float) -> Finding:
    """From the ``share`` of the prior's variance that the data remove."""
    part = "over 99%" if share > 0.99 else f"{share:.0%}"
    detail = f"On average they remove {part} of the variance that the prior allowed."
    if share < 0.1:
        return Finding(Severity.CAUTION, "The map is mostly the prior.", detail)
    return Finding(Severity.PASSED, "The data tell more than the prior did.", detail)


def linear_inversion(model: Any, table: Any) -> list[Subject]:
    """Describe a `LinearInversion`. Its readings are the data, placed by their rows."""
    check: ValidationTable | str
    try:
        table = model.cross_validate() if table is None else table
        rows = table.index.to_numpy()
        check = ValidationTable(
            table, np.arange(len(rows)), "Each datum was predicted from all the others."
        )
    except ValueError as error:
        rows, check = model._kept, f"The validation failed: {error}."
    finding = _learnt(1 - model._variances().sum() / model.prior_.variance().sum())
    labels = Labels(Frame((Axis.named("datum"),), True), "data")
    return [
        Subject(
            labels,
            rows[:, None] * 1.0,
            model._data[rows, None],
            check,
            indirect=True,
            findings=[finding],
        )
    ]
