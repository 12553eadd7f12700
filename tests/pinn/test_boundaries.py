"""Conditions and domains of every kind, against closed forms."""

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import gpdask as gd
from benchmarks import equations
from gpdask import pinn
from gpdask.notices import Notes
from gpdask.pinn import boundary
from gpdask.pinn.domain import Domain
from gpdask.pinn.problem import PDEProblem
from gpdask.pinn.regions import as_box
from tests.helpers import assert_close

SMALL = {"layers": (12, 12), "collocation": 200, "steps": 50, "bfgs_steps": 250, "sampler": "rad"}
LINE, SQUARE = np.linspace(0, 1, 11), np.random.default_rng(0).uniform(0, 1, (200, 2))
UNIT, TRIANGLE = [(0, 1)] * 2, pinn.Polygon([(0, 0), (1, 0), (0.5, 0.75**0.5)])
NOTCH, HOLE = pinn.Box([(0.5, 1)] * 2), pinn.Ball((0.5, 0.5), 0.2)


def solved(equation, domain, conditions, *readings, **keywords):
    model = pinn.PINN(equation, domain, conditions=conditions, **SMALL | keywords)
    return clone(model).fit(*readings)


def within(domain, count=300):
    return Domain(as_box(domain)).sample(count, np.random.default_rng(1))


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_wall_points_are_on_the_outline_and_their_normals_point_out(seed):
    random = np.random.default_rng(seed)
    corner, centre = random.uniform(0.3, 0.7, (2, 2))
    regions = [pinn.Box(np.c_[corner, [1, 1.2]]), pinn.Ball(centre, 0.2)]
    domain = Domain(pinn.Box(UNIT, regions))
    cut = shapely.box(*corner, 2, 2) | shapely.Point(centre).buffer(0.2, 512)
    shape = shapely.box(0, 0, 1, 1) - cut
    for region in regions:
        points, normals = boundary.on_walls(domain, region, 40, random)
        assert (shapely.distance(cut.boundary, shapely.points(points)) < 2e-5).all()
        assert_close(np.linalg.norm(normals, axis=1), 1)
        assert np.mean(shapely.contains_xy(shape, *(points - 1e-4 * normals).T)) > 0.95


def test_the_walls_of_an_l_have_the_condition():
    model = equations.l_shape_model(**SMALL | {"collocation": 500, "bfgs_steps": 800}).fit()
    assert equations.relative_error(model.predict, *equations.l_shape(100)) < 0.04


def test_a_hole_among_readings_stays_free_unless_it_is_named():
    def walls(*conditions, readings=(SQUARE[:3] / 9, LINE[:3])):
        problem = PDEProblem.of(pinn.Poisson(), domain, conditions, *readings, Notes())
        return [placed.patch.walls for placed in problem.placed]

    domain = pinn.Box(UNIT, [NOTCH, HOLE])
    with pytest.warns(gd.GpdaskWarning, match='not applied around Ball.*on="all"'):
        assert walls(pinn.Dirichlet(0)) == [[NOTCH]]
    assert walls(pinn.Dirichlet(0, "all")) == [[NOTCH, HOLE]]
    assert walls(pinn.Dirichlet(0), pinn.Neumann(0, HOLE)) == [[NOTCH], [HOLE]]
    assert walls(pinn.Dirichlet(0), readings=(None, None)) == [[NOTCH, HOLE]]
    with pytest.warns(gd.GpdaskWarning, match="no condition holds on the walls"):
        assert walls(pinn.Dirichlet(0, "faces"), readings=(None, None)) == [[]]


def test_a_flux_through_the_wall_of_a_pipe():
    inner, outer = pinn.Ball((0, 0), 1), pinn.Ball((0, 0), 3)
    domain = pinn.Box([(-3, 3)] * 2, inner, within=outer)
    conditions = [pinn.Dirichlet(5), pinn.Neumann(2, inner)]
    model = solved(pinn.Poisson(), domain, conditions, collocation=800, bfgs_steps=500)
    P = within(domain)
    assert_close(model.predict(P), 5 - 2 * np.log(np.hypot(*P.T) / 3), 0.02)


def torsion(p):
    x, y = p.T
    return y * (3**0.5 * x - y) * (3**0.5 * (1 - x) - y) / 12**0.5


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize(
    ("domain", "exact"),
    [(pinn.Ball((1, 2), 2), lambda p: 1 - ((p - (1, 2)) ** 2).sum(1) / 4), (TRIANGLE, torsion)],
)
def test_round_and_polygonal_domains(domain, exact, hard):
    model, P = solved(pinn.Poisson(1.0), domain, pinn.Dirichlet(0, hard=hard)), within(domain)
    assert_close(model.predict(P), exact(P), (1e-3 if hard else 0.03) * exact(P).max())
    assert model.predict_grid(spacing=0.1)["prediction"][-1, 0].isnull()


@pytest.mark.parametrize("log", [False, True])
def test_a_robin_end_loses_to_its_surroundings(log):
    equation = pinn.Attenuation(0) if log else pinn.Poisson()
    model = solved(equation, [(0, 2)], [pinn.Dirichlet(90, "x-"), pinn.Robin(3, 20, "x+")])
    assert_close(model.predict(2 * LINE), 90 - 30 * 2 * LINE, 0.05)


def test_unknown_boundary_values_come_from_readings():
    conditions = [pinn.Dirichlet(pinn.Unknown(), "x-"), pinn.Robin(pinn.Unknown(), 20, "x+")]
    model = solved(pinn.Poisson(), [(0, 2)], conditions, LINE[3:], 90 - 30 * LINE[3:])
    assert model.coefficients_ == pytest.approx({"boundary[0]": 90, "transfer[1]": 3}, rel=0.01)
    flux = solved(pinn.Poisson(), [(0, 2)], pinn.Neumann(pinn.Unknown(), "x-"), LINE, -7 * LINE)
    assert flux.coefficients_["boundary[0]"] == pytest.approx(7, rel=0.01)


def test_each_part_of_a_face_has_its_own_condition():
    def exact(p):
        return np.exp(p[:, 0]) * np.cos(p[:, 1])

    def left(p):
        return p[:, 0] < 0.4

    conditions = [
        pinn.Dirichlet(exact, ["x", "y+"]),
        pinn.Dirichlet(lambda p: np.where(left(p), exact(p), 99), "y-", where=left),
        pinn.Neumann(lambda p: 99 * left(p), "y-", where=lambda p: ~left(p)),
    ]
    assert_close(solved(pinn.Poisson(), UNIT, conditions).predict(SQUARE), exact(SQUARE), 0.01)


@pytest.mark.parametrize("hard", [False, True])
def test_a_wave_leaves_by_one_end_and_comes_in_at_the_other(hard):
    def exact(p):
        return np.sin(2 * np.pi * (p[:, 0] - p[:, 1])) * np.exp(-0.04 * np.pi**2 * p[:, 1])

    conditions = [pinn.Initial(exact, hard=hard), pinn.Periodic()]
    model = solved(pinn.AdvectionDiffusion([1], 0.01), {"x": (0, 1), "t": (0, 1)}, conditions)
    assert_close(model.predict(SQUARE), exact(SQUARE), 0.04)
    assert_close(*(model.predict(np.c_[0 * LINE + end, LINE]) for end in (0, 1)), 1e-12)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_hard_conditions_hold_untrained_and_have_the_right_derivatives(tmp_path):
    def edge(p):
        return np.exp(p[:, 0]) * np.cos(3 * p[:, 1])

    seen = {}

    def record(x, u):
        seen.update(x=u.d("x"), laplacian=u.laplacian, xxy=u.d("x", "x", "y"))
        return sum(seen.values())

    conditions = [pinn.Dirichlet(edge, "x", hard=True), pinn.Dirichlet(edge, "y-", hard=True)]
    keywords = {"steps": 1, "bfgs_steps": 0, "fourier": 0.3, "precision": "double"}
    model = solved(record, UNIT, conditions, **keywords)
    model.save(tmp_path / "m")
    rim = np.r_[np.c_[0 * LINE, LINE], np.c_[0 * LINE + 1, LINE], np.c_[LINE, 0 * LINE]]
    assert_close(gd.load(tmp_path / "m").predict(rim), edge(rim), 1e-10)
    training, P, (x, y) = model._start(None, None).training, 0.1 + SQUARE / 2, 1e-3 * np.eye(2)
    with torch.no_grad():
        training.loss.residual(training.parameters, training.loss.batch(P))
    u = training.loss.surrogates(training.parameters)["u"]

    def second(P, h):
        return (u(P + h) - 2 * u(P) + u(P - h)) / 1e-6

    assert_close(seen["x"], (u(P + x) - u(P - x)) / 2e-3, 1e-4)
    assert_close(seen["laplacian"], second(P, x) + second(P, y), 1e-3)
    assert_close(seen["xxy"], (second(P + y, x) - second(P - y, x)) / 2e-3, 1e-2)


def test_a_hard_start_that_does_not_repeat_is_named():
    conditions = [pinn.Initial(equations.start, hard=True), pinn.Periodic()]
    with pytest.warns(gd.GpdaskWarning, match="do not repeat smoothly along x"):
        PDEProblem.of(pinn.Heat(1), {"x": (-1, 1), "t": (0, 1)}, conditions, None, None, Notes())


@pytest.mark.parametrize(
    ("domain", "conditions", "message"),
    [
        (UNIT, lambda: pinn.Dirichlet(lambda p: abs(p[:, 0] - 0.4), hard=True), "must be smooth"),
        (UNIT, lambda: [pinn.Dirichlet(n, f, hard=True) for n, f in enumerate("xy")], "agree"),
        (pinn.Box(UNIT, NOTCH), lambda: pinn.Dirichlet(0, hard=True), "only on faces, on balls"),
        (UNIT, lambda: pinn.Dirichlet(pinn.Unknown(), hard=True), "known values"),
        (UNIT, lambda: pinn.Dirichlet(pinn.Unknown(varies=True)), "one number"),
        (UNIT, lambda: pinn.Dirichlet(0, HOLE), "region that is none of"),
        (UNIT, lambda: pinn.Dirichlet(0, "walls"), "holds nowhere"),
        (UNIT, lambda: pinn.Dirichlet(0, where=lambda p: p[:, 0] > 2), "holds nowhere"),
        (UNIT, lambda: [pinn.Periodic("x"), pinn.Neumann(0, "x-")], "without faces"),
        (UNIT, lambda: pinn.Dirichlet(0, field="v"), "none of the equation's fields"),
    ],
)
def test_bad_conditions_are_named(domain, conditions, message):
    with pytest.raises(ValueError, match=message):
        solved(pinn.Poisson(), domain, conditions())
