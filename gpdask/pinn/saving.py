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
from gpdask.pinn.hard import Hard
from gpdask.pinn.surrogate import Committee, Surrogate
from gpdask.pinn.trained import Trained


def _coefficient(value: Any) -> Any:
    if is_list(value):
        return [_coefficient(own) for own in value]
    return vars(value) if isinstance(value, Unknown) else value


def _from_coefficient(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_coefficient(own) for own in value]
    return Unknown(**value) if isinstance(value, dict) else value


def _condition(own: conditions.Condition) -> list[Any]:
    keywords = {name: _coefficient(getattr(own, name)) for name in own._leading} | own._keywords()
    if "on" in keywords:
        keywords["on"] = [
            on if isinstance(on, str) else regions.to_plain(on) for on in keywords["on"]
        ]
    return [type(own).__name__, keywords]


def _from_condition(name: str, *rest: Any) -> conditions.Condition:
    if len(rest) > 1:  # before version 4: the value and the faces
        return conditions.KINDS[name](*rest[: 1 + (name != "Initial")])
    keywords = {k: _from_coefficient(own) for k, own in rest[0].items() if k != "on"}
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
    parts = [part for own in given for part in (own.value, own.transfer, own.where)]
    if any(map(callable, [*coefficients.values(), *parts])):
        return None
    return {
        "equation": name,
        "coefficients": {key: _coefficient(value) for key, value in coefficients.items()},
        "conditions": [_condition(own) for own in given],
    }


def restore_physics(physics: dict[str, Any] | None) -> tuple[Any, Any]:
    """The equation and the conditions, or None and none."""
    if not physics or physics["equation"] not in BUILT_IN:
        return None, ()
    coefficients = {k: _from_coefficient(v) for k, v in physics["coefficients"].items()}
    known = [own for own in physics["conditions"] if own[0] in conditions.KINDS]
    return BUILT_IN[physics["equation"]](**coefficients), [_from_condition(*own) for own in known]


def _network(own: Surrogate) -> dict[str, Any]:
    plain = {name: value for name, value in vars(own).items() if name != "domain"}
    return plain | {name: plain[name] and tuple(plain[name]) for name in ("features", "hard")}


def _from_network(domain: Domain, found: dict[str, Any]) -> Surrogate:
    kinds = {"features": Features, "hard": Hard}
    built: dict[str, Any] = {n: kind(*found[n]) for n, kind in kinds.items() if found.get(n)}
    return Surrogate(domain, **found | built)


def record_trained(trained: Trained) -> dict[str, Any]:
    """The networks, with what is told of their training."""
    history = trained.history.reset_index()
    return {
        "domain": regions.to_plain(trained.network.domain.named),
        "fields": {
            name: [[_network(member) for member in own.members], own.gain, own.floor]
            for name, own in trained.committees.items()
        },
        "labels": trained.labels.to_plain(),
        "attrs": trained.attrs,
        "history": {name: history[name].tolist() for name in history},
        "coefficients": trained.coefficients,
        "collocation": trained.collocation,
        "readings": trained.readings,
        **record_notes(trained.notes),
    }


def restore_trained(found: dict[str, Any]) -> Trained:
    """They predict without PyTorch."""
    box = regions.from_plain(found["domain"])
    fields = found.get("fields") or {"u": [[found["network"]]]}
    committees = {
        name: Committee([_from_network(Domain(box), own) for own in members], *rest)
        for name, (members, *rest) in fields.items()
    }
    labels = Labels.from_plain(found["labels"], np.array([box.low, box.high]))
    history = pd.DataFrame(found["history"]).set_index("step")
    readings = found.get("readings", np.empty((0, len(box.low) + len(fields))))
    rest = found["coefficients"], found["collocation"], restore_notes(found), readings
    return Trained(committees, labels, found["attrs"], history, *rest)
