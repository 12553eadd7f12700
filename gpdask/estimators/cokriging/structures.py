"""The linear model of coregionalisation of a fit, as its user sees it."""

import numpy as np
import pandas as pd

from gpdask.estimators.base import FitState
from gpdask.frame.compass import with_azimuth_from_north
from gpdask.inputs.variables import variables_of
from gpdask.kernels import Kernel
from gpdask.solvers.joint import JointSystem, VariableView


def coupled_variables(state: FitState) -> list[bool]:
    """For each variable, whether it is in the joint system and not kriged alone."""
    return [isinstance(posterior.solver, VariableView) for _, posterior in state.submodels]


def joint_system(state: FitState) -> JointSystem | None:
    """The co-kriging system, or None if every variable is kriged alone."""
    solvers = (posterior.solver for _, posterior in state.submodels)
    return next((solver.joint for solver in solvers if isinstance(solver, VariableView)), None)


def fitted_structures(state: FitState) -> list[tuple[Kernel, pd.DataFrame]]:
    """Each kernel with its matrix over all variables. One that is kriged alone adds a structure."""
    names, joint = variables_of(state.data), joint_system(state)
    coupled, eye = np.array(coupled_variables(state)), np.eye(len(names))
    placing = eye[coupled]
    structures = [(k, placing.T @ B @ placing) for k, B in (joint.structures if joint else ())]
    for at in np.flatnonzero(~coupled):
        structures.append((state.submodels[at].posterior.selected.kernel, np.diag(eye[at])))
    return [
        (
            with_azimuth_from_north(kernel, state.data.labels.frame),
            pd.DataFrame(matrix, names, names),
        )
        for kernel, matrix in structures
    ]


def structure_attrs(
    names: list[object], structures: list[tuple[Kernel, pd.DataFrame]]
) -> dict[str, str]:
    """The entries of a result's ``attrs`` that name the variables and the structures."""
    return {
        "variables": ", ".join(map(str, names)),
        "structures": "; ".join(f"{k!r} × {B.values.tolist()}" for k, B in structures),
    }
