"""The parts of a `PINN` as trees of plain values and arrays, and back. Functions are left out."""

from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.labels import Labels
from gpdask.notices import record_notes, restore_notes
from gpdask.pinn import conditions, regions
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import BUILT_IN, Unknown, is_list
from gpdask.pinn.features import Features
from gpdask.pinn.hard import HardConstraint
from gpdask.pinn.surrogate import Committee, Surrogate
from gpdask.pinn.trained import TrainedPINN


def _coefficient(value: Any) -> Any:
    if is_list(value):
        return [_coefficient(part) for part in value]
    return vars(value) if isinstance(value, Unknown) else value


def _from_coefficient(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_coefficient(part) for part in value]
    return Unknown(**value) if isinstance(value, dict) else value


def _condition(condition: conditions.Condition) -> list[Any]:
    keywords = {
        name: _coefficient(getattr(condition, name)) for name in condition._leading
    } | condition._keywords()
    if "on" in keywords:
        keywords["on"] = [
            on if isinstance(on, str) else regions.to_plain(on) for on in keywords["on"]
        ]
    return [type(condition).__name__, keywords]


def _from_condition(name: str, *rest: Any) -> conditions.Condition:
    if len(rest) > 1:  # before version 4: the value and the faces
        return conditions.KINDS[name](*rest[: 1 + (name != "Initial")])
    keywords = {k: _from_coefficient(value) for k, value in rest[0].items() if k != "on"}
    if "on" in rest[0]:
        keywords["on"] = [
            on if isinstance(on, str) else regions.from_plain(on) for on in rest[0]["on"]
        ]
    return conditions.KINDS[name](**keywords)


def record_physics(equation: Any, stated: Any) -> dict[str, Any] | None:
    """The equation and its conditions, unless any of them holds a function."""
    name, given = type(equation).__name__, conditions.as_conditions(stated)
    if BUILT_IN.get(name) is not type(equation):
        return None
    coefficients = equation.coefficients
    parts = [
        part
        for condition in given
        for part in (condition.value, condition.transfer, condition.where)
    ]
    if any(map(callable, [*coefficients.values(), *parts])):
        return None
    return {
        "equation": name,
        "coefficients": {key: _coefficient(value) for key, value in coefficients.items()},
        "conditions": [_condition(condition) for condition in given],
    }


def restore_physics(physics: dict[str, Any] | None) -> tuple[Any, Any]:
    """Rebuild the equation and the conditions, or return ``(None, ())`` if none were saved."""
    if not physics or physics["equation"] not in BUILT_IN:
        return None, ()
    coefficients = {k: _from_coefficient(v) for k, v in physics["coefficients"].items()}
    known = [record for record in physics["conditions"] if record[0] in conditions.KINDS]
    return BUILT_IN[physics["equation"]](**coefficients), [
        _from_condition(*record) for record in known
    ]


def _network(network: Surrogate) -> dict[str, Any]:
    plain = {name: value for name, value in vars(network).items() if name != "domain"}
    return plain | {name: plain[name] and tuple(plain[name]) for name in ("features", "hard")}


def _from_network(domain: Domain, record: dict[str, Any]) -> Surrogate:
    kinds = {"features": Features, "hard": HardConstraint}
    built: dict[str, Any] = {n: kind(*record[n]) for n, kind in kinds.items() if record.get(n)}
    return Surrogate(domain, **record | built)


def record_trained(trained: TrainedPINN) -> dict[str, Any]:
    """Convert the networks and the record of their training to plain values and arrays."""
    history = trained.history.reset_index()
    return {
        "domain": regions.to_plain(trained.network.domain.named),
        "fields": {
            name: [
                [_network(member) for member in committee.members],
                committee.gain,
                committee.floor,
            ]
            for name, committee in trained.committees.items()
        },
        "labels": trained.labels.to_plain(),
        "attrs": trained.attrs,
        "history": {name: history[name].tolist() for name in history},
        "coefficients": trained.coefficients,
        "collocation": trained.collocation,
        "readings": trained.readings,
        **record_notes(trained.notes),
    }


def restore_trained(record: dict[str, Any]) -> TrainedPINN:
    """The inverse of `record_trained`. The networks predict without PyTorch."""
    box = regions.from_plain(record["domain"])
    fields = record.get("fields") or {"u": [[record["network"]]]}
    committees = {
        name: Committee([_from_network(Domain(box), member) for member in members], *rest)
        for name, (members, *rest) in fields.items()
    }
    labels = Labels.from_plain(record["labels"], np.array([box.low, box.high]))
    history = pd.DataFrame(record["history"]).set_index("step")
    readings = record.get("readings", np.empty((0, len(box.low) + len(fields))))
    rest = record["coefficients"], record["collocation"], restore_notes(record), readings
    return TrainedPINN(committees, labels, record["attrs"], history, *rest)
