"""The fit of a `CoKriging` as a tree of plain values and arrays."""

import dataclasses
from typing import Any

import numpy as np

from gpdask.estimators import saving
from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.fitting import joint_options
from gpdask.estimators.cokriging.variables import OF_EACH
from gpdask.inputs.problem import Problem
from gpdask.inputs.structures import read_structures
from gpdask.inputs.variables import variables_of
from gpdask.kernels.parse import parse_kernel, spelled
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher
from gpdask.solvers.joint import JointSystem, VariableView


def record(state: FitState, joint: JointSystem | None, with_factor: bool) -> dict[str, Any]:
    """All that `restore` needs. What differs between variables is in their parts."""
    keywords = saving.plain_keywords(state.keywords | dict.fromkeys(OF_EACH))
    kernels, matrices = read_structures(keywords["structures"], variables_of(state.data))
    texts = [spelled(kernel) for kernel in kernels]
    keywords["structures"] = [*map(list, zip(texts, matrices))] or texts or None
    return {
        "keywords": keywords,
        **saving.record_data(state.data),
        "parts": [saving.record_part(part, with_factor) for part in state.parts],
        "coupled": [isinstance(own.solver, VariableView) for _, own in state.parts],
        "structures": [[spelled(k), B] for k, B in (joint.structures if joint else ())],
        "joint": joint and joint.router.record(with_factor),
    }


def _unsolved(problem: Problem, options: Options, found: dict[str, Any]) -> Dispatcher:
    return Dispatcher(problem, options, (), ())


def restore(found: dict[str, Any]) -> FitState:
    """The fit, on the machines at hand."""
    parts = [
        saving.restore_part(part, _unsolved if coupled else Dispatcher.restore)
        for part, coupled in zip(found["parts"], found["coupled"])
    ]
    if members := np.flatnonzero(found["coupled"]).tolist():
        structures = [(parse_kernel(text), matrix) for text, matrix in found["structures"]]
        joint = JointSystem([parts[at][1].solver.problem for at in members], structures)
        options = joint_options(parts[members[0]][0], parts[members[0]][1].data)
        joint.router = Dispatcher.restore(joint.problem, options, found["joint"])
        for label, at in enumerate(members):
            parts[at] = (
                parts[at][0],
                dataclasses.replace(parts[at][1], solver=VariableView(joint, label)),
            )
    keywords = saving.usable_keywords(found["keywords"])
    for key in OF_EACH:
        each = [getattr(settings, key) for settings, _ in parts]
        alike = not any(map(np.ndim, each)) and len(set(each)) == 1
        keywords[key] = each[0] if alike else each
    return FitState(keywords, saving.restore_data(found), parts)
