"""From the keywords of `CoKriging` to a posterior for each variable."""

import dataclasses
from typing import Any

import numpy as np

from gpdask.estimators.base import FitState, Part
from gpdask.estimators.cokriging.variables import about, read_variables
from gpdask.estimators.settings import Settings
from gpdask.frame.compass import oriented
from gpdask.inputs.observations import Observations
from gpdask.inputs.structures import read_structures
from gpdask.inputs.variables import variables_of
from gpdask.kernels import Nugget
from gpdask.kernels.coregional import marginal
from gpdask.notices import Notes, PutOff
from gpdask.posterior.selected import problem_to_solve
from gpdask.runtime.resources import current_resources
from gpdask.selection.cokriging import Coupling, fit_matrices, select_coregionalisation
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher, routes_for
from gpdask.solvers.joint import JointSystem, VariableView

#: Of each variable, unless the user says otherwise.
NEIGHBORS = 20


def joint_options(settings: Settings, data: Observations) -> Options:
    """What the solvers of the joint problem read."""
    return settings.options(data)._replace(neighbors=settings.neighbors or NEIGHBORS)


def _solve(coupling: Coupling, settings: list[Settings], notes: Notes) -> dict[int, Part]:
    own = [settings[at] for at in coupling.members]
    surveys = [transformed for transformed, _ in coupling.variables]
    problems, choices = zip(*(problem_to_solve(*variable) for variable in coupling.variables))
    joint, options = (
        JointSystem(problems, coupling.structures),
        joint_options(own[0], surveys[0].data),
    )
    most = max(len(problem.points) for problem in problems)
    method = own[0].method_for(most, notes, NEIGHBORS)
    joint.router = Dispatcher.solve(
        joint.problem, options, routes_for(method, joint.problem, options), notes
    )
    return {
        member: (own[at], own[at].posterior(surveys[at], choices[at], VariableView(joint, at)))
        for at, member in enumerate(coupling.members)
    }


def fit(
    keywords: dict[str, Any], X: Any, Y: Any, covariates: Any, notes: Notes, by_name: bool
) -> FitState:
    """The work of `CoKriging.fit`."""
    given, shared = keywords["structures"], {k: v for k, v in keywords.items() if k != "structures"}
    shared["kernel"] = None if given is None else Nugget()  # until the variables are known
    data, parts = read_variables(shared, X, Y, covariates, notes, by_name)
    names = variables_of(data)
    kernels, matrices = read_structures(given, names)
    kernels = [oriented(kernel, data.labels.frame) for kernel in kernels]
    structures = list(zip(kernels, matrices or [np.eye(len(names))] * len(kernels)))
    settings, variables, put_off = [], [], [PutOff(f"{name}: ") for name in names]
    for at, (own, readings) in enumerate(parts):
        if own.fit_noise and kernels and not matrices:
            raise ValueError('noise="fit" needs the matrices, or no structures; or add a Nugget')
        with about(names[at]):
            own = dataclasses.replace(own, kernel=marginal(structures, at) if kernels else None)
            readings = own.repeats(readings, put_off[at])[0]
            put_off[at].pass_on(notes)
            settings.append(own)
            variables.append(own.settle(readings, put_off[at]))
    if matrices:
        coupling = Coupling(list(range(len(names))), variables, structures)
    elif kernels:
        coupling = fit_matrices(data, variables, kernels, notes)
    else:
        resources = current_resources(settings[0].device)
        requests = [
            own.request(transformed.data, transformed.repeats, resources)
            for own, (transformed, _) in zip(settings, variables)
        ]
        coupling = select_coregionalisation(data, requests, variables, notes)
    found = _solve(coupling, settings, notes) if coupling.members else {}
    for at, own in enumerate(settings):
        if at not in found:
            found[at] = own, own.solve(*variables[at], put_off[at])
        if kernels or at not in coupling.members:  # or else they tell of a model that gave way
            put_off[at].pass_on(notes)
    return FitState(keywords, data, [found[at] for at in range(len(names))])
