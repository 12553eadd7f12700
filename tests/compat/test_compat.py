import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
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


@pytest.fixture
def their_class(monkeypatch):
    """CoFI's own class, loaded without the solvers that its package imports."""
    spec = importlib.util.find_spec("cofi")
    if spec is None:
        pytest.skip("cofi is not installed")
    for name in ("cofi", "cofi.utils"):
        package = ModuleType(name)
        package.__path__ = [str(Path(spec.origin).parents[1].joinpath(*name.split(".")))]
        monkeypatch.setitem(sys.modules, name, package)
    return importlib.import_module("cofi.utils._reg_matern").SPDEMaternReg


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
    ours, theirs = (kind((8, 11), 1.3, **keywords) for kind in (SPDEMaternReg, their_class))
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
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-15)
    assert_close(ours.matrix.toarray(), theirs.matrix.toarray(), 1e-12)
    model = np.random.default_rng(0).normal(size=(8, 11))
    for a, b in [(ours, theirs), (0.5 * ours + ours, 0.5 * theirs + theirs)]:
        np.testing.assert_allclose([a(model), a.reg(model)], b(model), 1e-12)
        np.testing.assert_allclose(a.gradient(model), b.gradient(model), 1e-12, 1e-12)
        np.testing.assert_allclose(a.hessian(model).toarray(), b.hessian(model).toarray(), 1e-12)
