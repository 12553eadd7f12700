"""Cases for the physics-informed networks. Accuracy is the median over five seeds."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpdask as gd
from benchmarks import physics
from benchmarks.harness import CORES, Run, Unavailable, difference, race, versus

SEEDS = range(5)


def _one_thread():
    import torch

    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gd.GpdaskWarning)


def over_seeds(function, *arguments, seeds=SEEDS):
    """``function(seed, *arguments)`` for each seed, on one core each, as the rows of an array."""
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _one_thread) as pool:
        return np.array([f.result() for f in [pool.submit(function, s, *arguments) for s in seeds]])


def _krigings(X, u):
    k = gd.kernels
    models = [gd.Kriging(), gd.Kriging(trend="linear")] + [
        gd.Kriging(kernel, trend=trend, noise="fit", optimize="reml")
        for kernel in (k.Matern(1, 5, nu=1.5), k.Matern(1, 5, nu=2.5), k.Gaussian(1, 3))
        for trend in ("constant", "linear")
    ]
    return [model.fit(X, u) for model in models]


def _dose(seed, clustered):
    (X, y), start = physics.dose_readings(seed, clustered), time.perf_counter()
    equation = gd.pinn.Attenuation(gd.pinn.Unknown(1.0))
    model = gd.pinn.PINN(equation, physics.BOX, seed=seed, synchronous=True).fit(X, y)
    seconds, krigings, ratios = time.perf_counter() - start, _krigings(X, np.log(y)), []
    for P in (np.random.default_rng(99).uniform(0, physics.SIDES, (6000, 3)), physics.box_points()):
        maps = [np.log(model.predict(P)), *(own.predict(P) for own in krigings)]
        own, *kriged = np.sqrt(np.mean((maps - np.log(physics.dose(P))) ** 2, axis=1))
        # Choosing the best kriging by the truth favours kriging.
        ratios += [own, own / min(kriged), own / kriged[0]]
    return *ratios, abs(model.coefficients_["k"] / physics.K - 1), seconds


def dose():
    """60 dose readings in 3-D, k unknown: RMSE of log φ against kriging's"""
    for name, clustered in (("uniform", False), ("clustered", True)):
        rows = over_seeds(_dose, clustered)
        *scores, k, seconds = np.median(rows, axis=0)
        yield f"{name}: k is off by {k:.1%}; {seconds:.0f} s on one core"
        for at, where in ((0, "at random points"), (3, "on a grid that includes the faces")):
            own, best, default = scores[at : at + 3]
            yield (
                f"  {where}: {own:.3f}; {best:.2f}× the best of eight krigings (by seed "
                f"{rows[:, at + 1].round(2)}); {default:.2f}× the default one"
            )


def _hybrid(clustered):
    axes = {name: np.arange(0.2, high, 0.4) for name, (_, high) in physics.BOX.items()}
    keywords = {"equation": gd.pinn.Attenuation(), "domain": physics.BOX}
    table = gd.reconstruct(*physics.dose_readings(0, clustered), axes, **keywords).to_dataframe()
    truth = physics.dose(table.reset_index()[list(axes)].to_numpy())
    # Back to the normal distribution of log φ.
    variance = np.log1p(table["variance"] / table["prediction"] ** 2)
    error = np.log(table["prediction"]) - variance / 2 - np.log(truth)
    return [
        *np.sqrt([np.mean(error**2), variance.mean()]).tolist(),
        np.mean(error**2 < 3.84 * variance),
    ]


def hybrid():
    """the hybrid's variance on the dose field, for one seed"""
    rows = over_seeds(_hybrid, seeds=(False, True))
    for name, (error, std, coverage) in zip(("uniform", "clustered"), rows):
        yield f"{name}: RMSE {error:.3f}, stated {std:.3f}; {coverage:.0%} lie in the 95% interval"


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
    equation = gd.pinn.Attenuation(physics.K)
    model = gd.pinn.PINN(equation, physics.BOX, layers=(32,) * 3, steps=10**9, device="cpu")
    return model._start(*physics.dose_readings(0, False))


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
    training, loss, sides = run.training, run.training.loss, torch.tensor(physics.SIDES).float()

    centre, spread = float(loss.operator.centre[0]), float(loss.operator.spread[0])

    def equation(x, u):
        laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(3))
        return laplacian + (dde.grad.jacobian(u, x, i=0) ** 2).sum(1, keepdim=True) - physics.K**2

    readings = dde.icbc.PointSetBC(run.table[:, :3], run.table[:, 3:])
    box = dde.geometry.Cuboid([0] * 3, physics.SIDES)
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
    own, peer = race((our_steps,), (deepxde_steps,), rounds=3)
    yield versus(own, peer, "DeepXDE")
    yield f"their first losses differ by a share of {difference(own.answer / peer.answer, 1, 1e-4)}"
