"""A learnt trend in a saved model. A regressor is stored as its settings, and is fitted again.

So a file holds no pickle, and can name no class but scikit-learn's own estimators.
"""

import dataclasses
from typing import Any

import numpy as np

from gpdask.inputs.learnt import LearntTerm, RadialBasis
from gpdask.notices import warn
from gpdask.selection.trends import fitted_copy

#: The readings at which a regressor that is fitted again is compared with the one that was saved.
_PROBES = 200


def _estimators() -> dict[str, type]:
    from sklearn.utils import all_estimators  # slow, and only a saved regressor needs it

    return dict(all_estimators())


def describe_regressor(value: Any) -> Any:
    """An estimator, or one of its parameters, as plain values."""
    if isinstance(value, list | tuple):
        return type(value)(map(describe_regressor, value))
    if value is None or isinstance(value, str | int | float | np.generic | np.ndarray):
        return value
    name = type(value).__name__
    if type(value) not in _estimators().values():
        raise ValueError(
            f"a saved model holds no code, so its trend must be made of scikit-learn's own "
            f"estimators with plain parameters, and {name} is neither; pickle the model instead"
        )
    parameters = value.get_params(deep=False)
    return {"class": name, "parameters": {n: describe_regressor(v) for n, v in parameters.items()}}


def build_regressor(stored: Any) -> Any:
    """The inverse of `describe_regressor`."""
    if isinstance(stored, list | tuple):
        return type(stored)(map(build_regressor, stored))
    if not isinstance(stored, dict):
        return stored
    if (kind := _estimators().get(stored["class"])) is None:
        raise ValueError(f"this scikit-learn has no {stored['class']}; install the one of the fit")
    known = kind._get_param_names()  # type: ignore[attr-defined]
    given = {n: build_regressor(value) for n, value in stored["parameters"].items() if n in known}
    # A pipeline's cache is a folder of pickles, which a file from elsewhere must not name.
    return kind(**given | dict.fromkeys({"memory"} & set(given)))


def record_learnt(term: LearntTerm) -> dict[str, Any]:
    """The term's predictions at the readings, and what gives those at other places."""
    record: dict[str, Any] = {"keys": term.keys, "held_out": term.held_out}
    if term.training is None:
        return record | {"basis": dataclasses.asdict(term.model)}
    covariates, scores = term.training
    probes = np.ravel(term.model.predict(covariates[:_PROBES]))
    return record | {"covariates": covariates, "scores": scores, "probes": probes}


def restore_learnt(record: dict[str, Any], regressor: Any) -> LearntTerm:
    """The inverse of `record_learnt`."""
    if "basis" in record:
        return LearntTerm(RadialBasis(**record["basis"]), record["keys"], record["held_out"])
    covariates, scores = training = record["covariates"], record["scores"]
    model = fitted_copy(regressor, *training)
    change = abs(np.ravel(model.predict(covariates[:_PROBES])) - record["probes"]).max()
    if not change <= 1e-6 * scores.std():
        warn(
            f"the trend's regressor was fitted again, and differs from the saved one by up to "
            f"{change:.3g}; for the same results, install the scikit-learn of the fit"
        )
    return LearntTerm(model, record["keys"], record["held_out"], training)
