import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from gpdask.compat.cofi import SPDEMaternReg
from gpdask.compat.ktc import SMPrior
from tests.helpers import assert_close, scattered


@pytest.mark.parametrize("kind", [None, "Squared Distance", "Ornstein-Uhlenbeck"])
@pytest.mark.parametrize("n", [40, 450])
def test_smprior(kind, n):
    nodes, mean = scattered(n)
    d, mean, model = cdist(nodes, nodes), mean[:, None], nodes[:, :1] / 50
    shape = np.exp(-d / 5) if kind == "Ornstein-Uhlenbeck" else 100.0 ** -((d / 5) ** 2)
    precision = np.linalg.inv((0.3 - 1e-9) * shape + 1e-9 * np.eye(n))
    prior, L = SMPrior(nodes, 5, 0.3, mean, kind), np.linalg.cholesky(precision).T
    assert_close(prior.L, L, 1e-8)
    assert prior.eval_fun([model]) == pytest.approx(
        np.sum((L @ (model - mean)) ** 2) / 2, rel=1e-10
    )
    hessian, gradient = prior.compute_hess_and_grad([model], n + 2)
    assert_close(hessian, np.pad(precision, (0, 2)), 1e-10 * precision.max())
    assert_close(
        gradient, np.pad(precision @ (model - mean), ((0, 2), (0, 0))), 1e-10 * precision.max()
    )
    assert prior.compute_hess_and_grad([model[:, 0]], n)[1].shape == (n,)
    np.random.seed(3)  # noqa: NPY002
    assert_close(
        prior.draw_samples(4), mean + np.linalg.solve(L, np.random.RandomState(3).randn(n, 4))
    )


def test_smprior_names_an_unknown_type():
    with pytest.raises(ValueError, match="Ornstein-Uhlenbeck"):
        SMPrior(np.eye(2), 1, 1, 0, "Matern")


def assert_defined_by(prior, L, mean):
    model, n = np.linspace(0, 1, len(L)), len(L)
    assert prior.eval_fun([model]) == pytest.approx(np.sum((L @ (model - mean)) ** 2) / 2)
    hessian, gradient = prior.compute_hess_and_grad([model], n)
    assert_close(hessian, L.T @ L, 1e-8)
    assert_close(gradient, L.T @ L @ (model - mean), 1e-8)
    np.random.seed(3)  # noqa: NPY002
    white = np.random.RandomState(3).randn(n, 2)
    assert_close(prior.draw_samples(2), mean + np.linalg.solve(L, white), 1e-8)


def test_smprior_follows_its_L_and_mean():
    nodes = scattered(30)[0]
    prior = SMPrior(nodes, 5, 0.3, np.zeros((30, 1)))
    prior.compute_hess_and_grad([np.ones(30)], 30)
    prior.covariancetype, prior.c = "Ornstein-Uhlenbeck", 0.1
    prior.compute_L(nodes, 20, 2)
    covariance = 1.9 * np.exp(-cdist(nodes, nodes) / 20) + 0.1 * np.eye(30)
    L = np.linalg.cholesky(np.linalg.inv(covariance)).T
    assert_defined_by(prior, L, 0)
    prior.L[0], L[0] = 2 * L[0], 2 * L[0]
    assert_defined_by(prior, L, 0)
    prior.L, prior.mean = L[:20, :20].T, np.ones((20, 1))
    assert_defined_by(prior, L[:20, :20].T, 1)
    prior.L = sparse.eye(20) * 3
    assert_defined_by(prior, np.eye(20) * 3, 1)
    prior.compute_L(nodes[:20], 20, 2)
    assert_defined_by(prior, np.linalg.cholesky(np.linalg.inv(covariance[:20, :20])).T, 1)


@pytest.fixture
def cofi():
    return pytest.importorskip("cofi")


@pytest.fixture
def their_class(cofi):
    return cofi.utils.SPDEMaternReg


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {
            "sigma": 0.4,
            "grid_spacing": (2, 0.5),
            "reference_model": np.arange(88).reshape(8, 11) / 50,
        },
    ],
)
def test_cofi(their_class, keywords):
    penalty, original = (kind((8, 11), 1.3, **keywords) for kind in (SPDEMaternReg, their_class))
    for name in (
        "ell",
        "kappa",
        "rho",
        "sigma",
        "grid_shape",
        "grid_spacing",
        "model_shape",
        "model_size",
    ):
        assert_close(getattr(penalty, name), getattr(original, name), 1e-15)
    assert_close(penalty.matrix.toarray(), original.matrix.toarray(), 1e-12)
    model = np.random.default_rng(0).normal(size=(8, 11))
    for a, b in [(penalty, original), (0.5 * penalty + penalty, 0.5 * original + original)]:
        np.testing.assert_allclose([a(model), a.reg(model)], b(model), 1e-12)
        np.testing.assert_allclose(a.gradient(model), b.gradient(model), 1e-12, 1e-12)
        np.testing.assert_allclose(a.hessian(model).toarray(), b.hessian(model).toarray(), 1e-12)


@pytest.mark.parametrize("name", ["ell", "rho", "sigma", "kappa", "grid_shape", "matrix"])
def test_cofi_refuses_assignments(their_class, name):
    for kind in (their_class, SPDEMaternReg):
        with pytest.raises(AttributeError):
            setattr(kind((8, 11), 1.3), name, 2)


def test_cofi_warns_and_raises_alike(cofi, their_class):
    for kind in (their_class, SPDEMaternReg):
        with warnings.catch_warnings(action="error"):
            reg = pickle.loads(pickle.dumps(kind((8, 11), 4, grid_spacing=(2, 1))))
        with pytest.warns(UserWarning, match="exceeds half"):
            kind((8, 11), 4.01, grid_spacing=(2, 1))
        assert isinstance(reg, cofi.utils.QuadraticReg)
        assert isinstance(2 * reg + reg, cofi.utils.BaseRegularization)
        for method in (reg, reg.gradient, reg.hessian, (2 * reg).reg):
            with pytest.raises(cofi._exceptions.DimensionMismatchError):
                method(np.ones(87))
        with pytest.raises(cofi._exceptions.DimensionMismatchError):
            reg + kind((8, 10), 1)
        with pytest.raises(cofi._exceptions.DimensionMismatchError):
            kind((8, 11), 1, reference_model=np.ones(5))
        with pytest.raises(TypeError):
            reg + 1


TOOLS = {
    "cofi.simple_newton": {"num_iterations": 2},
    "scipy.optimize.minimize": {"method": "BFGS", "tol": 1e-10},
    "scipy.linalg.lstsq": {},
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("form", ["alone", "scaled", "first", "second"])
def test_the_solvers_of_cofi(cofi, their_class, tool, form):
    random = np.random.default_rng(0)
    G, data = random.normal(size=(20, 42)), random.normal(size=20)

    def solved(kind):
        reg, damping = kind((6, 7), 1.2, 0.7), cofi.utils.QuadraticReg(model_shape=(42,))
        sums = {"first": reg + 0.1 * damping, "second": damping + np.float64(0.5) * reg}
        reg = {"alone": reg, "scaled": 0.3 * reg, **sums}[form]
        problem = cofi.BaseProblem(data=data, initial_model=np.zeros(42), jacobian=G)
        problem.set_forward(lambda m: G @ m)
        problem.set_data_misfit(lambda m: np.sum((G @ m - data) ** 2))
        problem.set_gradient(lambda m: 2 * G.T @ (G @ m - data) + reg.gradient(m))
        problem.set_hessian(lambda m: 2 * G.T @ G + reg.hessian(m).toarray())
        root = np.linalg.cholesky(reg.hessian(np.zeros(42)).toarray() / 2).T
        problem.set_regularization(reg, reg.matrix.toarray() if form == "alone" else root)
        options = cofi.InversionOptions()
        options.set_tool(tool)
        options.set_params(**TOOLS[tool])
        return cofi.Inversion(problem, options).run().model

    with warnings.catch_warnings(action="ignore"):
        expected = solved(their_class)
        assert_close(solved(SPDEMaternReg), expected, 1e-6)
    assert abs(expected - np.linalg.pinv(G) @ data).max() > 0.01


def test_the_regularisation_needs_no_cofi():
    program = """
import sys; sys.modules["cofi"] = None
from gpdask.compat.cofi import DimensionMismatchError, SPDEMaternReg
reg = SPDEMaternReg((8, 11), 1.3)
assert abs((2 * reg + reg)(range(88)) / reg(range(88)) - 3) < 1e-12
reg([1, 2])
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "model has the size 2, but model_size has 88" in run.stderr
