"""Cases for the physics-informed networks. Accuracy is the median over five seeds."""

import itertools
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpdask as gd
from benchmarks import physics
from benchmarks.harness import CORES, Run, Unavailable, difference, race, versus
from benchmarks.rooms import OUTSIDE, kriging_error

SEEDS = range(5)


def _one_thread():
    import dask
    import torch

    torch.set_num_threads(1)
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", gd.GpdaskWarning)


def over_seeds(function, *arguments, seeds=SEEDS):
    """``function(seed, *arguments)`` for each seed, on one core each, as the rows of an array."""
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _one_thread) as pool:
        return np.array([f.result() for f in [pool.submit(function, s, *arguments) for s in seeds]])


def _with_variance(seed, clustered, method):
    (X, y), start = OUTSIDE.readings(seed, clustered), time.perf_counter()
    keywords = {"equation": gd.pinn.Attenuation(), "domain": OUTSIDE.box, "seed": seed}
    if method == "hybrid":
        field = gd.reconstruct(X, y, OUTSIDE.grid, method=method, **keywords)
    else:
        field = gd.pinn.PINN(members=5, **keywords).fit(X, y).predict_grid(OUTSIDE.grid)
    error, _, coverage = OUTSIDE.score(field["prediction"], field["variance"])
    k, seconds = abs(field.attrs["learned_k"] / OUTSIDE.k - 1), time.perf_counter() - start
    return error, error / kriging_error(OUTSIDE, X, y), coverage, k, seconds


def variances():
    """60 dose readings, sources outside, k unknown: networks with a variance, against kriging"""
    for method, clustered in itertools.product(("ensemble", "hybrid"), (False, True)):
        rows = over_seeds(_with_variance, clustered, method)
        error, ratio, coverage, k, seconds = np.median(rows, axis=0)
        yield (
            f"{method}, {'clustered' if clustered else 'even'}: log RMSE {error:.3f}, {ratio:.2f}× "
            f"kriging's (worst {rows[:, 1].max():.2f}); 95% intervals hold {coverage:.2f} (by seed "
            f"{rows[:, 2].round(2)}); k is off by {k:.1%}; {seconds:.0f} s on one core"
        )


def _burgers(seed, sampler):
    start = time.perf_counter()
    # No stopping rule, so that all samplers take the same steps.
    model = physics.burgers_model(sampler=sampler, synchronous=True, tolerance=0, seed=seed).fit()
    seconds, evaluations = time.perf_counter() - start, model.history_["residual_evaluations"]
    return physics.burgers_error(model), evaluations.iloc[-1], seconds


def burgers():
    """Burgers' shock, 2,000 collocation points: relative L2 error against Cole-Hopf"""
    for sampler in ("uniform", "rad", "kriging"):
        rows = over_seeds(_burgers, sampler)
        error, evaluations, seconds = np.median(rows, axis=0)
        yield (
            f"{sampler}: {error:.2e} (from {rows[:, 0].min():.1e} to {rows[:, 0].max():.1e}); "
            f"{evaluations:,.0f} residual evaluations; {seconds:.0f} s on one core"
        )


_STEPS = 300


def _dose_run():
    equation = gd.pinn.Attenuation(OUTSIDE.k)
    model = gd.pinn.PINN(equation, OUTSIDE.box, layers=(32,) * 3, steps=10**9, device="cpu")
    return model._start(*OUTSIDE.readings(0))


def our_steps():
    training = _dose_run().training
    first = training._objective(training.parameters)[0]
    yield
    for _ in range(_STEPS):
        training._advance()
    yield first


def deepxde_steps():
    """The same weights, points and loss, so that the first losses can be compared."""
    os.environ["DDE_BACKEND"] = "pytorch"
    try:
        import deepxde as dde
    except ImportError:
        raise Unavailable("DeepXDE is not installed") from None
    import torch

    from gpdask.pinn.surrogate import layers

    run = _dose_run()
    training, loss, sides = run.training, run.training.loss, torch.tensor(OUTSIDE.sides).float()

    centre, spread = float(loss.operator.centre[0]), float(loss.operator.spread[0])

    def equation(x, u):
        laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(3))
        return laplacian + (dde.grad.jacobian(u, x, i=0) ** 2).sum(1, keepdim=True) - OUTSIDE.k**2

    readings = dde.icbc.PointSetBC(run.table[:, :3], run.table[:, 3:])
    box = dde.geometry.Cuboid([0] * 3, OUTSIDE.sides)
    net = dde.nn.FNN(list(loss.sizes), "tanh", "Glorot normal")
    net.apply_feature_transform(lambda x: 2 * x / sides - 1)
    net.apply_output_transform(lambda x, u: centre + spread * u)
    for linear, (matrix, bias) in zip(net.linears, layers(training.parameters, loss.sizes)):
        linear.weight.data, linear.bias.data = matrix.T.contiguous(), bias.clone()
    model = dde.Model(dde.data.PDE(box, equation, [readings], anchors=training.points), net)
    weights = [
        training.weights["equation"] / float(loss.operator.response) ** 2,
        training.weights["data"] / spread**2,
    ]
    model.compile("adam", lr=training.schedule.learning_rate, loss_weights=weights, verbose=0)
    first = float(sum(model.train(iterations=1, verbose=0)[0].loss_train[0]))
    yield
    start = time.perf_counter()
    model.train(iterations=_STEPS, display_every=10**9, verbose=0)
    yield Run(time.perf_counter() - start, 0, 0, first)


def training_step():
    """300 steps of Adam on the dose problem: 3 × 32, 2,000 collocation points, float32"""
    run, peer = race((our_steps,), (deepxde_steps,), rounds=3)
    yield versus(run, peer, "DeepXDE")
    yield f"their first losses differ by a share of {difference(run.answer / peer.answer, 1, 1e-4)}"
