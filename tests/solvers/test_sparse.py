"""The sparse factor gives what dense NumPy does, for kernels that end at a range."""

import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.support import support_space
from gpdask.solvers.dispatch import only
from gpdask.solvers.sparse import solver
from gpdask.solvers.sparse.dissection import Dissection
from tests.helpers import assert_close, assert_matches, krige, scattered
from tests.solvers.test_iterative import CASES, P, X, Y, survey

KERNEL = k.Spherical(1, 9)


def spherical(A, B):
    r = np.minimum(cdist(A, B) / 9, 1)
    return 1 - 1.5 * r + 0.5 * r**3


@pytest.fixture(autouse=True, scope="module")
def from_the_inverse():
    """So few targets would otherwise each get a solve."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_ways", lambda *_: (1, 0))
        yield


def sparse(kernel=KERNEL, data=(X, Y), **keywords):
    with only("sparse"):
        return gd.Kriging(kernel, **{"noise": 0.1, **keywords}).fit(*data)


def compare(kernel, data, targets, at=None, **keywords):
    dense = gd.Kriging(kernel, **{"noise": 0.1, **keywords, "tolerance": 0}).fit(*data)
    (mean, std), exact = (
        solved.predict(targets, True, **at or {})
        for solved in (sparse(kernel, data, **keywords), dense)
    )
    assert_close(mean, exact[0], 1e-7)
    assert_close(std**2, exact[1] ** 2, 1e-7)


@settings(max_examples=12)
@given(
    st.sampled_from([2.0, 9.0, 25.0]),
    st.integers(1, 3),
    st.sampled_from(["uniform", "clusters", "lines", "gap"]),
    st.integers(0, 99),
)
def test_any_range_and_layout(length, d, layout, seed):
    points = survey(layout, 2500, d, seed)
    targets = np.vstack([1.4 * scattered(500, d, seed + 1)[0] - 20, points[:50]])
    compare(k.Spherical(1, length), (points, np.sin(points[:, 0] / 7)), targets)


OWN = {
    **{name: CASES[name] for name in set(CASES) - {"four dimensions"}},
    "blocks": {"at": {"block": [[-4, 0], [4, 5]]}, "kernel": KERNEL + k.Nugget(0.1)},
    "globe": {**CASES["globe"], "kernel": k.Spherical(1, 2000)},
    "crossed sum": {"kernel": k.Spherical(1, (20, 4), azimuth=30) + k.Spherical(1, (3, 12))},
    "taper": {"kernel": k.Matern(1, 9) * KERNEL},
}


@pytest.mark.parametrize("name", sorted(OWN))
@pytest.mark.filterwarnings("ignore:.*targets lie far")
def test_every_kind_of_model(name):
    compare(**{"kernel": KERNEL, "data": (X, Y), "targets": P, **OWN[name]})


@pytest.mark.parametrize(
    "kernel",
    [KERNEL + k.Exponential(), k.Spherical(axes=0), KERNEL + k.Nugget(axes=0), k.Nugget()],
    ids=str,
)
def test_other_kernels_have_no_support(kernel):
    assert support_space(Covariance(kernel), X) is None


def test_most_tiles_are_skipped():
    dissection = Dissection(scattered(40_000)[0] / 3)
    assert dissection.factor.size < dissection.inverse().size < 0.2 * 40_000**2
    assert dissection.factor.size < 0.07 * 40_000**2


def test_maps_lazy_targets_covariances_and_likelihood():
    model, axis, exact = sparse(), np.linspace(0, 100, 140), krige(spherical, X, Y, P, 0.1)
    field = model.predict_grid({"x": axis, "y": axis}, mask=np.add.outer(axis, axis) < 120)
    mean, covariance = krige(spherical, X, Y, np.c_[axis, 0 * axis + axis[9]], 0.1)
    assert_close(field.to_dataarray()[:, 9], [mean, covariance.diagonal()])
    assert field.attrs["solver"] == "sparse factor"
    assert_matches(model, da.from_array(P, (170, 2)), *exact)
    assert_close(model.covariance(P).compute(), exact[1])
    dense = gd.Kriging(KERNEL, noise=0.1, tolerance=0).fit(X, Y)
    assert_close(model.cross_validate(), dense.cross_validate())
    assert_close(model.log_marginal_likelihood(), dense.log_marginal_likelihood(), 1e-8)
    scores = (model.sample(P, 30, 0) - exact[0]) / np.sqrt(exact[1].diagonal())
    assert abs(scores.mean()) < 0.05 and scores.var() == pytest.approx(1, abs=0.06)


def test_close_pairs_with_no_noise_get_solves_in_place_of_the_inverse():
    points = np.vstack([X, X[:200] + 1e-10])
    model = sparse(data=(points, np.r_[Y, Y[:200]]), noise=0)
    assert model.predict_grid(spacing=50).prediction_method == "dense"
    assert_matches(model, P, *krige(spherical, X, Y, P), 1e-6)


def test_saving_and_pickling(tmp_path):
    model = sparse()
    model.save(tmp_path / "model.zarr", factor=True)
    for other in (gd.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert_matches(other, P, *krige(spherical, X, Y, P, 0.1))
        assert other.predict_grid(spacing=50).attrs["solver"] == "sparse factor"
