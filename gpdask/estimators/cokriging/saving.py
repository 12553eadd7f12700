"""The fit of a `CoKriging` as a tree of plain values and arrays."""

import dataclasses
from typing import Any

import numpy as np

from gpdask.estimators import saving
from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.fitting import joint_options
from gpdask.estimators.cokriging.structures import coupled_variables, joint_system
from gpdask.estimators.cokriging.variables import PER_VARIABLE
from gpdask.inputs.problem import Problem
from gpdask.inputs.structures import read_structures
from gpdask.inputs.variables import variables_of
from gpdask.kernels.parse import parse_kernel, spelled
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher
from gpdask.solvers.joint import JointSystem, VariableView


def record_cokriging(state: FitState, with_factor: bool) -> dict[str, Any]:
    """All that `restore_cokriging` needs. Keywords that go by variable are in the submodels."""
    keywords = saving.plain_keywords(state.keywords | dict.fromkeys(PER_VARIABLE))
    kernels, matrices = read_structures(keywords["structures"], variables_of(state.data))
    texts, joint = [spelled(kernel) for kernel in kernels], joint_system(state)
    keywords["structures"] = [*map(list, zip(texts, matrices))] or texts or None
    return {
        "keywords": keywords,
        **saving.record_data(state.data),
        "parts": [saving.record_submodel(submodel, with_factor) for submodel in state.submodels],
        "coupled": coupled_variables(state),
        "structures": [[spelled(k), B] for k, B in (joint.structures if joint else ())],
        "joint": joint and joint.dispatcher.record(with_factor),
    }


def _unsolved(problem: Problem, options: Options, record: dict[str, Any]) -> Dispatcher:
    """Hold a coupled variable's problem until the joint system is built from all of them."""
    return Dispatcher(problem, options, (), ())


def restore_cokriging(record: dict[str, Any]) -> FitState:
    """Rebuild the fit on the machines at hand."""
    submodels = [
        saving.restore_submodel(stored, _unsolved if coupled else Dispatcher.restore)
        for stored, coupled in zip(record["parts"], record["coupled"])
    ]
    if members := np.flatnonzero(record["coupled"]).tolist():
        structures = [(parse_kernel(text), matrix) for text, matrix in record["structures"]]
        joint = JointSystem([submodels[at].posterior.solver.problem for at in members], structures)
        first = submodels[members[0]]
        options = joint_options(first.settings, first.posterior.data)
        joint.dispatcher = Dispatcher.restore(joint.problem, options, record["joint"])
        for label, at in enumerate(members):
            view = VariableView(joint, label)
            posterior = dataclasses.replace(submodels[at].posterior, solver=view)
            submodels[at] = submodels[at]._replace(posterior=posterior)
    keywords = saving.usable_keywords(record["keywords"])
    for key in PER_VARIABLE:
        values = [getattr(submodel.settings, key) for submodel in submodels]
        alike = not any(map(np.ndim, values)) and len(set(values)) == 1
        keywords[key] = values[0] if alike else values
    return FitState(keywords, saving.restore_data(record), submodels)
