"""The fit of co-kriging: read each variable, select its model, couple them, and solve."""

import dataclasses
from typing import Any

import numpy as np

from gpdask.estimators import fitting
from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.structures import coupled_variables, joint_system
from gpdask.estimators.cokriging.variables import naming_variable, read_variables
from gpdask.estimators.fitting import Submodel
from gpdask.estimators.settings import Settings
from gpdask.frame.compass import with_xy_first
from gpdask.inputs.observations import Observations
from gpdask.inputs.structures import read_structures
from gpdask.inputs.variables import variables_of
from gpdask.kernels import Nugget
from gpdask.kernels.coregional import marginal
from gpdask.notices import DeferredNotes, Notes
from gpdask.posterior.selected import problem_to_solve
from gpdask.runtime.resources import current_resources
from gpdask.selection.cokriging import Coupling, fit_matrices, select_coregionalisation
from gpdask.solvers.base import Options
from gpdask.solvers.choice import on_partitions
from gpdask.solvers.dispatch import Dispatcher, solver_classes_for
from gpdask.solvers.joint import JointSystem, VariableView

#: The readings of each variable in a moving neighbourhood, unless the user gives a number.
NEIGHBORS = 20


def fit_cokriging(
    keywords: dict[str, Any], X: Any, Y: Any, covariates: Any, notes: Notes, degrees_by_name: bool
) -> FitState:
    """Fit a submodel for each column of ``Y``, under the keywords of `CoKriging`."""
    # Read. A given kernel changes how coordinates are read, so one stands in for the structures.
    shared = dict(keywords)
    given = shared.pop("structures")
    shared["kernel"] = None if given is None else Nugget()
    data, columns = read_variables(shared, X, Y, covariates, notes, degrees_by_name)
    names = variables_of(data)
    kernels, matrices = read_structures(given, names)
    kernels = [with_xy_first(kernel, data.labels.frame) for kernel in kernels]
    structures = list(zip(kernels, matrices or [np.eye(len(names))] * len(kernels)))

    # Select a model for each variable alone.
    all_settings, variables, deferred = [], [], [DeferredNotes(f"{name}: ") for name in names]
    for at, (settings, readings) in enumerate(columns):
        if settings.fit_noise and kernels and not matrices:
            raise ValueError('noise="fit" needs the matrices, or no structures; or add a Nugget')
        with naming_variable(names[at]):
            kernel = marginal(structures, at) if kernels else None
            settings = dataclasses.replace(settings, kernel=kernel)
            # What is done to repeats is told at once, since it holds whichever model is kept.
            readings = fitting.group_repeats(settings, readings, deferred[at])[0]
            deferred[at].replay(notes)
            all_settings.append(settings)
            variables.append(fitting.select(settings, readings, deferred[at]))

    # Select the model of coregionalisation, and the variables that it couples.
    if matrices:
        coupling = Coupling(list(range(len(names))), variables, structures)
    elif kernels:
        coupling = fit_matrices(data, variables, kernels, notes)
    else:
        resources = current_resources(all_settings[0].device)
        requests = [
            fitting.selection_request(settings, transformed, resources)
            for settings, (transformed, _) in zip(all_settings, variables)
        ]
        coupling = select_coregionalisation(data, requests, variables, notes)

    # Solve the coupled variables together, and each of the rest alone.
    submodels = _solve_jointly(coupling, all_settings, notes) if coupling.members else {}
    for at, settings in enumerate(all_settings):
        if at not in submodels:
            submodels[at] = fitting.solve(settings, *variables[at], deferred[at])
        if kernels or at not in coupling.members:  # or else they tell of a model that was replaced
            deferred[at].replay(notes)
    return FitState(keywords, data, [submodels[at] for at in range(len(names))])


def solve_in_memory(state: FitState, purpose: str) -> list[Submodel]:
    """The submodels of a fit to partitions, solved anew for all their readings in this process."""
    notes, joint = Notes(silent=True), joint_system(state)
    all_settings = [settings for settings, _ in state.submodels]
    variables = [
        fitting.gathered(settings, posterior.data, posterior.selected, purpose, notes)
        for settings, posterior in state.submodels
    ]
    submodels = {}
    if joint is not None:
        members = [at for at, coupled in enumerate(coupled_variables(state)) if coupled]
        coupling = Coupling(members, [variables[at] for at in members], joint.structures)
        submodels = _solve_jointly(coupling, all_settings, notes)
    return [
        submodels.get(at) or fitting.solve(settings, *variables[at], notes)
        for at, settings in enumerate(all_settings)
    ]


def joint_options(settings: Settings, data: Observations) -> Options:
    """The keywords that the solvers of the co-kriging system read."""
    options = settings.solver_options(data.labels.frame)
    return options._replace(neighbors=settings.neighbors or NEIGHBORS)


def _solve_jointly(
    coupling: Coupling, all_settings: list[Settings], notes: Notes
) -> dict[int, Submodel]:
    """Solve one system for the coupled variables, and give each a submodel under its column."""
    variables, first = coupling.variables, all_settings[coupling.members[0]]
    options = joint_options(first, variables[0][0].data)
    most = max(transformed.sites for transformed, _ in variables)
    solver_classes = solver_classes_for(first.method_for(most, notes, NEIGHBORS))
    problems, selected = zip(*(problem_to_solve(*variable) for variable in variables))
    joint = JointSystem(problems, coupling.structures)
    if joint.problem.partitioned and not on_partitions(joint.problem, solver_classes, options):
        variables = [
            fitting.gathered(all_settings[at], sample.data, model, "the exact method", notes)
            for at, (sample, model) in zip(coupling.members, variables)
        ]
        problems, selected = zip(*(problem_to_solve(*variable) for variable in variables))
        joint = JointSystem(problems, coupling.structures)
    transformed = [variable[0] for variable in variables]
    joint.dispatcher = Dispatcher.solve(joint.problem, options, solver_classes, notes)
    return {
        column: fitting.solved(
            all_settings[column], transformed[at], selected[at], VariableView(joint, at)
        )
        for at, column in enumerate(coupling.members)
    }
