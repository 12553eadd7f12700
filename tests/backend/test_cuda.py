"""Each pipeline through the CUDA backend: on a stand-in always, and on a GPU where there is one."""

import sys
import weakref
from types import SimpleNamespace
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest

import gpdask as gd
from gpdask import kernels as k
from gpdask.backend import device_memory, get_backend, has_two_allocators
from gpdask.backend.fused.catalogue import MODULES
from gpdask.backend.resident import ResidentArrays
from gpdask.cli import build_parser, main
from gpdask.cli.cluster import cuda_keywords
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.merging.superobservations import merged_in_memory
from gpdask.pinn.domain import Domain
from gpdask.pinn.surrogate import Surrogate
from gpdask.runtime import workers
from gpdask.runtime.resources import Resources, current_resources, resources_of
from gpdask.solvers.base import Job, Options, Query
from gpdask.solvers.dispatch import only
from gpdask.solvers.iterative import cost_model
from tests.backend import strict_cupy
from tests.backend.memory import task_peaks
from tests.helpers import assert_close, scattered
from tests.kernels.test_written import Cauchy
from tests.solvers import test_series

X, Y = scattered(150)
P = scattered(60, seed=1)[0]
KERNEL = k.Matern(1, (30, 15), nu=1.2, azimuth=20) + k.Spherical(0.3, 40) + k.Nugget(0.05)
BOTH = np.c_[np.where(np.arange(150) % 3, np.nan, Y), Y + np.sin(X[:, 1]) / 5]


def fitted(device, kernel=KERNEL, **keywords):
    return gd.Kriging(kernel, device=device, **{"tile_size": 64, **keywords}).fit(X, Y)


def compressed(device):
    model = gd.Kriging(k.Exponential(1, 30), noise=0.1, device=device).fit(*scattered(900))
    with mock.patch("gpdask.solvers.dense.compressed.LAUNCH_FLOPS", 0):  # as for a larger job
        field = model.predict_grid(spacing=0.4)
    assert "compression" in field.attrs["prediction_method"]
    return field.to_dataarray().values


def by_lanczos(device):
    with only("iterative"):
        model = gd.Kriging(k.Exponential(1, 20), noise="fit", optimize="reml", device=device)
        model.fit(*scattered(200, noise=0.5))
    assert "Lanczos" in str(model.notes_)
    return np.log([model.noise_, -model.log_marginal_likelihood()])  # it is solved to 1e-5


def by(key, kernel, device):
    with only(key):
        model = gd.Kriging(kernel, noise=0.1, tolerance=1e-7, device=device).fit(*scattered(500))
    results = model.predict(3 * P - 100, True), model.covariance(P, P[:2]), model.cross_validate()
    return np.concatenate([np.ravel(result) for result in results])


def by_multipole(device, dimensions=2, count=1500, **keywords):
    """With the far field and the batched windows that larger surveys get."""
    X, y = scattered(count, dimensions)
    model = gd.Kriging(k.Exponential(1, 30), noise=0.1, tolerance=1e-7, device=device, **keywords)
    with only("iterative"), mock.patch.dict("gpdask.farfield.multipole._DIRECT", cuda=0):
        mean, std = model.fit(X, y).predict(1.2 * X[:90] - 10, True)
    return mean, std**2


def on_a_large_batch(device):
    with mock.patch("gpdask.selection.batch.FEW_PAIRS", 0):
        model = gd.Kriging(device=device).fit(*scattered(260, noise=0.3))
    return model.predict(P, True)


def merged(device):
    X, y = scattered(6000, noise=3)
    with mock.patch("gpdask.merging.sums.BATCH", 1024):
        cells = merged_in_memory(
            Problem(
                Covariance(k.Gaussian(1, 60), device), X, y[:, None], 9 + 0 * y, X[:, :1], False
            )
        ).problem
    return np.c_[cells.points, cells.values, cells.noise, cells.design]


def in_a_gap(device, **keywords):
    X, y = scattered(900)
    kept = np.hypot(*(X - 50).T) > 25
    model = gd.Kriging(KERNEL, method="local", device=device).fit(X[kept], np.c_[y, -y][kept])
    return model.predict(P[:25], True, **keywords)


def on_a_lattice(device):
    """Every target has ties for its last neighbour."""
    X = np.indices((20, 20)).reshape(2, -1).T * 1.0
    models = (
        gd.Kriging(KERNEL, device=device, **given)
        for given in ({"neighbors": 7}, {"method": "local"})
    )
    return [model.fit(X, np.sin(X).sum(axis=1)).predict(X[::3] + 0.5, True) for model in models]


def sparse(device):
    with mock.patch("gpdask.solvers.sparse.solver._ways", return_value=(1, 0)):
        return by("sparse", k.Spherical(1, 12), device)


def in_time(device):
    points, values = test_series.series(8, 120)
    model = test_series.fitted(test_series.KERNELS["nugget"], points, values, device=device)
    targets = test_series.targets(points)
    with mock.patch("gpdask.solvers.kronecker.gaps._FIRST", 5):
        results = model.predict(targets, True), model.cross_validate()
    results += model.covariance(targets[:3]), model.log_marginal_likelihood()
    return np.concatenate([np.ravel(result) for result in results])


def together(key, device):
    structures = [(k.Exponential(1, 30), [[1, 0.8], [0.8, 1]]), (k.Nugget(0.1), np.eye(2))]
    with only(key):
        model = gd.CoKriging(structures, tolerance=1e-7, device=device).fit(X, BOTH)
    return np.r_[model.predict(P).ravel(), model.error_covariance(P).ravel()]


def jittered(device):
    with pytest.warns(gd.GpdaskWarning, match="jitter"):
        return fitted(device, k.Gaussian(1, 60)).jitter_ > 0


def inverted(device, prior_mean):
    random = np.random.default_rng(0)
    forward = [random.normal(size=(n + 1, n)) for n in (6, 5, 4)]
    data = random.normal(size=(7, 6, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpdask.linalg.kronecker.CHUNK", 24)  # so that chunks are exchanged
        post = gd.KroneckerInversion(forward, [k.Exponential(1, 2)] * 3, [0.5] * 3, device=device)
        post.fit(data, prior_mean)
        lazy = post.mean(), post.variance(), post.sample(2, 0), post.covariance([1, 50, 99])
        results = dask.compute(*lazy, post.covariance(slice(0, 60)), post.log_evidence())
    assert all(isinstance(result, np.ndarray | np.floating) for result in results)
    return np.concatenate([np.ravel(result) for result in results])


def used(prior):
    draws = prior.sample(2, 0)
    colored = prior._color(draws.reshape(2, -1).T, True)
    return np.r_[draws.ravel(), prior.gradient(draws[0]).ravel(), colored.ravel(), prior.logdet()]


def on_a_mesh(device):
    wall = {"type": "LineString", "coordinates": [(50, -900), (50, 70)]}
    with mock.patch("gpdask.linalg.sparse.analysis.SUBTREE", 200):  # so that there is a top
        model = fitted(device, k.Matern(1, 30, nu=1), noise=0.1, barriers=wall, mesh=8)
        return [*model.predict(P, True), *model.sample(P, seed=0)]


def linear_inversion(device, method):
    G = np.random.default_rng(0).normal(size=(150, 63))
    prior = gd.priors.SPDEPrior((7, 9), 1, 3, device=device)
    posterior = gd.LinearInversion(G, prior, 9, method=method, device=device).fit(Y)
    return [posterior.mean(), posterior.variance()]


def network(device):
    domain = Domain(gd.pinn.Box([(0, 100)] * 2))
    return Surrogate(domain, (2, 3, 1), np.linspace(-1, 1, 13), 1, 2, False)(P, device)


PIPELINES = {
    "kronecker": lambda d: inverted(d, 1.5),
    "kronecker with a prior field": lambda d: inverted(d, np.arange(120.0).reshape(6, 5, 4)),
    "dense prior": lambda d: used(gd.priors.DensePrior(P, KERNEL, tile_size=25, device=d)),
    "spde prior": lambda d: used(gd.priors.SPDEPrior((7, 9), 1, 3, edges="normalize", device=d)),
    "mesh": on_a_mesh,
    "inversion in data space": lambda d: linear_inversion(d, "data"),
    "inversion in model space": lambda d: linear_inversion(d, "model"),
    "network": network,
    "likelihood": lambda d: fitted(d, k.Exponential(1, 20), noise="fit").log_marginal_likelihood(),
    "dense": lambda d: fitted(d, trend="linear").predict(P, True),
    "mean": lambda d: fitted(d, geographic=False).predict(P),
    "block": lambda d: fitted(d).predict(P, True, block=[[-1, 0], [1, 1]]),
    "sphere": lambda d: (
        gd.Kriging(KERNEL, geographic=True, device=d).fit(X / 99, Y).predict(P / 99, True)
    ),
    "special": lambda d: fitted(
        d, k.Gibbs(1, lambda p: 9 + p[:, 0] / 9) * k.Periodic(1, 2, 50), noise=0.1
    ).predict(P, True),
    "covariance": lambda d: fitted(d).covariance(P, X[:70]).compute(),
    "sample": lambda d: fitted(d).sample(P, 2, 0),
    "prior": lambda d: gd.Kriging(KERNEL, device=d, tile_size=25).sample(P, 2, 0),
    "leave one out": lambda d: fitted(d).cross_validate().to_numpy(),
    "gradient": lambda d: fitted(d)._posterior.solver.latest.gradient(True),
    "mixed": lambda d: fitted(d, precision="mixed").predict(P),
    "local": lambda d: fitted(d, method="local", trend="linear").predict(3 * P - 100, True),
    "vecchia": lambda d: np.log(fitted(d, k.Exponential(1, 20), neighbors=9, noise="fit").noise_),
    "variogram": lambda d: gd.empirical_variogram(X, Y, 5, azimuth=[0, 90], device=d)[
        "semivariance"
    ],
    "automatic": lambda d: (
        gd.Kriging(device=d).fit(X, np.maximum(Y - 3, 0)).predict(P, True, block=[[-1, 0], [1, 1]])
    ),
    "compressed": compressed,
    "iterative": lambda d: by("iterative", k.Exponential(1, 30), d),
    "multipole": by_multipole,
    "multipole on a line": lambda d: by_multipole(d, 1, 1100, method="exact"),
    "lanczos": by_lanczos,
    "automatic, on the device": on_a_large_batch,
    "superobservations": merged,
    "gap": in_a_gap,
    "blocks in a gap": lambda d: in_a_gap(d, block=[[-1, 0], [1, 1]]),
    "lattice": on_a_lattice,
    "local, leave one out": lambda d: fitted(d, neighbors=30).cross_validate().to_numpy(),
    "local, on the sphere": lambda d: (
        gd.Kriging(k.Exponential(1, 500), geographic=True, neighbors=9, device=d)
        .fit(X / 9, Y)
        .predict(P / 9, True)
    ),
    "sparse": sparse,
    "jitter": jittered,
    "station series": in_time,
    "co-kriging": lambda d: together("exact", d),
    "co-kriging, iterative": lambda d: together("iterative", d),
    "co-kriging, local": lambda d: together("search", d),
    "co-kriging, automatic": lambda d: gd.CoKriging(device=d).fit(X, BOTH).predict(P, True),
    "indicator": lambda d: (
        gd.IndicatorKriging(KERNEL, thresholds=[2, 4], device=d).fit(X, Y).predict_proba(P)
    ),
    "radius": lambda d: fitted(d, max_distance=30).predict(P, True),
    "wide radius": lambda d: fitted(d, max_distance=200).predict(P, True),
    "weights": lambda d: np.hstack(fitted(d, trend="linear").weights(P)),
    "update": lambda d: fitted(d).update(*scattered(60, seed=1)).predict(P + 1, True),
    "suggest": lambda d: fitted(d).suggest(3, P),
    "written": lambda d: fitted(d, Cauchy(1, 20, 2.0), noise=0.1).predict(P, True),
}
#: Each call is a kernel launch, so a loop over tiles or cells must not come back.
MOST_CALLS = {"compressed": 4000, "local": 200, "gap": 60, "multipole": 1500, "sparse": 2000}
#: The kernels that a pipeline must use. Without this a general path could stand in unseen.
KERNELS = {
    "local": "nearest krige_neighbourhoods solve_batch",
    "gap": "factor_windows krige_windows",
    "multipole": "near_field add_moments add_translations add_values inverse_rows root_shares",
    "multipole on a line": "add_translations krige_windows",
    "automatic, on the device": "add_structure solve_batch bilinear_forms",
    "superobservations": "pool_cells",
    "variogram": "bin_pairs",
    "radius": "krige_neighbourhoods",
}


class Untouchable:
    """In the place of the CUDA backend, while the CPU has been asked for."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        pytest.fail(f"the GPU was asked for {name}")


@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.parametrize(
    "cuda", ["stand-in", "general path", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True
)
def test_the_device_gives_the_answer_of_the_cpu(cuda, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "gpdask.backend.cuda", Untouchable())
        expected = np.array(PIPELINES[name]("cpu"), float)
    counted = cuda == "stand-in" and name in MOST_CALLS | KERNELS
    assert not counted or all(map(get_backend("cuda").kernels, MODULES))  # their checks come first
    strict_cupy.COUNTS.clear()
    strict_cupy.LAUNCHES.clear()
    assert_close(np.array(PIPELINES[name]("cuda"), float), expected, 1e-6)
    if counted:
        assert strict_cupy.COUNTS["calls"] < MOST_CALLS.get(name, np.inf)
        assert set(KERNELS.get(name, "").split()) <= strict_cupy.LAUNCHES.keys()


def test_tiles_stay_on_the_device(cuda):
    tiles = fitted("auto")._posterior.solver.latest.factor.tiles.tiles
    assert all(hasattr(type(tile), "__cuda_array_interface__") for tile in tiles.values())


def test_a_missing_gpu_is_named(monkeypatch):
    monkeypatch.setattr("gpdask.runtime.resources.device_memory", lambda: 0)
    with pytest.raises(
        RuntimeError, match=r"on this machine, CuPy (is not installed|finds no GPU)"
    ):
        fitted("cuda")


def test_only_results_leave_the_device(cuda, monkeypatch):
    backend, sizes = get_backend("cuda"), []
    fetch = backend.to_host
    monkeypatch.setattr(backend, "to_host", lambda a: sizes.append(a.size) or fetch(a))
    fitted("cuda").predict(P[:10], True)
    assert 0 < max(sizes) <= 2 * 64  # a tile has 64²
    sizes.clear()
    monkeypatch.setattr("gpdask.linalg.kronecker.CHUNK", 24)
    post = gd.KroneckerInversion([1.0] * 3, [k.Exponential(1, 2)] * 3, [0.5] * 3, device="cuda")
    post.fit(np.ones((6, 5, 4))).mean().compute()
    assert sum(sizes) == 120


def test_the_budget_is_what_other_processes_leave_free(cuda):
    cupy = sys.modules.get("cupy") or __import__("cupy")
    (free, total), ours = cupy.cuda.runtime.memGetInfo(), cupy.get_default_memory_pool()
    assert current_resources().memory == pytest.approx(free + ours.total_bytes(), 0.05)
    assert current_resources().memory < total


def test_an_rmm_pool_counts_as_ours(cuda):
    before = device_memory()
    resource = SimpleNamespace(upstream_mr=SimpleNamespace(pool_size=lambda: 1 << 28))
    mr = SimpleNamespace(get_current_device_resource=lambda: resource)
    with mock.patch.dict(sys.modules, rmm=SimpleNamespace(mr=mr)):
        assert device_memory() - before == pytest.approx(1 << 28, rel=0.2)


def test_the_doctor_leaves_the_gpu_alone_if_told(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpdask.backend.cuda", Untouchable())
    with pytest.raises(pytest.fail.Exception):
        current_resources()
    assert main(["doctor", "--device", "cpu"]) == 0


@pytest.mark.parametrize(("of_factor", "of_b"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_a_solve_takes_its_right_side_from_the_other_device(cuda, of_factor, of_b):
    def on(device, array):
        backend = get_backend(device)
        return da.from_array(array, 64).map_blocks(backend.asarray, meta=backend.asarray(array[:0]))

    matrix, backend = KERNEL(X, X), get_backend(of_factor)
    solved = gd.linalg.cho_solve(on(of_factor, np.linalg.cholesky(matrix)), on(of_b, Y))
    solved = solved.map_blocks(backend.to_host, meta=Y[:0]).compute()
    assert_close(solved, np.linalg.solve(matrix, Y))


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("name", ["gap", "multipole", "radius", "likelihood by neighbours"])
def test_each_task_keeps_within_its_budget_on_a_small_card(name, kernels):
    def by_neighbours(device):
        model = gd.Kriging(KERNEL, neighbors=30, device=device).fit(*scattered(1500))
        return model.log_marginal_likelihood()

    peaks = task_peaks(PIPELINES.get(name, by_neighbours), 1.2e9, 16, kernels)
    assert 0.01 < max(peaks.values()) < 1, peaks


def test_what_stays_on_the_device_goes_with_its_owner_or_for_room():
    held, owners, uploads = ResidentArrays(2000), [np.zeros(1) for _ in range(3)], []

    def get(number):
        return held.get(owners[number], "", lambda: uploads.append(number) or [np.zeros(100)])

    first = weakref.ref(get(0)[0])
    for number in (1, 0, 2, 0, 1):
        get(number)
    assert uploads == [0, 1, 2, 1] and held.nbytes == 1600 and first() is not None
    owners[0] = np.zeros(1)
    assert first() is None
    get(0)
    assert uploads[-1] == 0 and held.nbytes == 1600


def test_only_workers_that_spill_from_the_gpu_may_take_more_than_it_holds():
    worker = {"memory": 64e9, "spill": 128e9, "gpu": 4.3e9, "threads": 1}
    with pytest.raises(MemoryError, match=r"needs 6.4 GB.* 4.3 GB of GPU memory.*dask-cuda"):
        resources_of([worker], "cuda", True).require(6.4e9, "the factor", "add workers")
    assert resources_of([worker | {"gpu spills": True}], "cuda", True).holds(6.4e9)


def test_workers_with_two_allocators_are_named():
    with strict_cupy.installed():
        assert has_two_allocators()
        sys.modules["cupy"].cuda.get_allocator = lambda: SimpleNamespace(
            __name__="rmm_cupy_allocator"
        )
        assert not has_two_allocators()
    options = build_parser().parse_args(["doctor", "--gpu"])
    assert cuda_keywords(options)["rmm_allocator_external_lib_list"] == ["cupy"]
    worker = {"gpu": 1e9, "drive": 1, "two allocators": True}
    client = mock.Mock(run=lambda *_, **__: {"a": worker, "b": worker})
    with pytest.warns(gd.GpdaskWarning, match="set-rmm-allocator-for-libs cupy"):
        workers._ask(client, True)


def test_conjugate_gradients_are_priced_lower_on_a_gpu_but_not_at_its_full_rate():
    X, y = scattered(20_000)
    problem = Problem(Covariance(k.Exponential(1, 30)), X, y[:, None], 0.1 + 0 * y, X[:, :1], False)
    given = (
        problem,
        Options(1e-6, None, "double", 32, False, True),
        Job("predict", Query(10**5, True)),
    )
    cpu, gpu = (
        sum(cost_model.seconds(*given, Resources(device, 1, 1, 10**10, gpus=int(device == "cuda"))))
        for device in ("cpu", "cuda")
    )
    assert cpu / 20 < gpu < cpu / 1.5
