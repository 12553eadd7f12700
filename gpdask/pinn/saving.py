"""A trained `PINN` as a tree of plain values and arrays, and back. Functions are left out."""

from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.labels import Labels
from gpdask.pinn import conditions, regions
from gpdask.pinn.domain import Domain
from gpdask.pinn.equations import BUILT_IN, Unknown
from gpdask.pinn.estimator import PINN
from gpdask.pinn.run import Trained
from gpdask.pinn.surrogate import Surrogate

_CONDITIONS = ("Dirichlet", "Initial", "Neumann")
_APART = ("equation", "domain", "conditions", "callback", "checkpoint")


def _coefficient(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_coefficient(own) for own in value]
    return vars(value) if isinstance(value, Unknown) else value


def _from_coefficient(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_coefficient(own) for own in value]
    return Unknown(**value) if isinstance(value, dict) else value


def _physics(model: PINN) -> dict[str, Any] | None:
    """The equation and its conditions, unless any of them holds a function."""
    name, given = type(model.equation).__name__, conditions.as_conditions(model.conditions)
    if BUILT_IN.get(name) is not type(model.equation):
        return None
    coefficients = model.equation.coefficients
    if any(map(callable, [*coefficients.values(), *(own.value for own in given)])):
        return None
    return {
        "equation": name,
        "coefficients": {key: _coefficient(value) for key, value in coefficients.items()},
        "conditions": [[type(own).__name__, own.value, own.on] for own in given],
    }


def record(model: PINN) -> dict[str, Any]:
    """All that `restore` needs."""
    (network, labels, attrs), history = model._trained, model.history_.reset_index()
    return {
        "keywords": {k: v for k, v in model.get_params(deep=False).items() if k not in _APART},
        "physics": _physics(model),
        "domain": regions.to_plain(network.domain.named),
        "network": {name: value for name, value in vars(network).items() if name != "domain"},
        "labels": labels.to_plain(),
        "attrs": attrs,
        "history": {name: history[name].tolist() for name in history},
        "coefficients": model.coefficients_,
        "collocation": model.collocation_,
        "notes": model.notes_,
    }


def restore(found: dict[str, Any]) -> PINN:
    """The model. It predicts without PyTorch."""
    box, physics = regions.from_plain(found["domain"]), found["physics"]
    model = PINN(None, box, **found["keywords"])
    if physics and physics["equation"] in BUILT_IN:
        coefficients = {k: _from_coefficient(v) for k, v in physics["coefficients"].items()}
        model.equation = BUILT_IN[physics["equation"]](**coefficients)
        model.conditions = [
            getattr(conditions, name)(value, *[on] * (name != "Initial"))
            for name, value, on in physics["conditions"]
            if name in _CONDITIONS
        ]
    network = Surrogate(Domain(box), **found["network"])
    labels = Labels.from_plain(found["labels"], np.array([box.low, box.high]))
    model._fitted = Trained(network, labels, found["attrs"])
    model.history_ = pd.DataFrame(found["history"]).set_index("step")
    model.coefficients_, model.collocation_ = found["coefficients"], found["collocation"]
    model.notes_, model.n_features_in_ = found["notes"], len(box.low)
    return model
