"""The time to a relative error of 1e-2 on two forward problems, beside DeepXDE."""

import contextlib
import io
import os
import time

import numpy as np

from benchmarks import equations
from benchmarks.harness import Unavailable
from benchmarks.networks import over_seeds

GOAL = 1e-2
#: DeepXDE is stopped after so many seconds.
LIMIT = 100
PROBLEMS = {
    "L-shape Poisson": (equations.l_shape_model, equations.l_shape),
    "Allen-Cahn": (equations.allen_cahn_model, equations.allen_cahn),
}


class Watch:
    """Notes the error now and then. The time that takes is not counted."""

    def __init__(self, reference):
        self.reference, self.rows, self.start = reference, [], time.perf_counter()

    def __call__(self, predict):
        now = time.perf_counter()
        self.rows.append((now - self.start, equations.relative_error(predict, *self.reference)))
        self.start += time.perf_counter() - now

    def first(self):
        return next((seconds for seconds, error in self.rows if error <= GOAL), np.inf)


def ours(seed, name):
    """With the default settings."""
    make, reference = PROBLEMS[name]
    make(steps=1, bfgs_steps=0, collocation=50).fit()  # imports, as the peer's are not timed
    watch = Watch(reference())
    make(seed=seed, synchronous=True, callback=lambda model: watch(model.predict)).fit()
    return watch.first(), watch.rows[-1][1], watch.rows[-1][0]


def _l_shape(dde, net):
    shape = dde.geometry.Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])

    def equation(x, u):
        return -dde.grad.hessian(u, x, i=0, j=0) - dde.grad.hessian(u, x, i=1, j=1) - 1

    edge = dde.icbc.DirichletBC(shape, lambda x: 0, lambda x, on: on)
    network = net(2)
    network.apply_feature_transform(lambda x: x.to(network.linears[0].weight.dtype))
    return dde.data.PDE(shape, equation, edge, num_domain=2000, num_boundary=400), network


def _allen_cahn(dde, net):
    import torch

    def equation(x, u):
        spreading = equations.SHARP * dde.grad.hessian(u, x, i=0, j=0)
        return dde.grad.jacobian(u, x, j=1) - spreading - 5 * (u - u**3)

    def periodic(x):
        return torch.cat([(np.pi * x[:, :1]).cos(), (np.pi * x[:, :1]).sin(), 2 * x[:, 1:] - 1], 1)

    span = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    start = dde.icbc.IC(span, lambda x: equations.start(x)[:, None], lambda x, on: on)
    network = net(3)
    network.apply_feature_transform(periodic)
    return dde.data.TimePDE(span, equation, start, num_domain=2000, num_initial=200), network


def deepxde(seed, name, layers=(24,) * 4, weight=100, adam=500, real="float32", limit=LIMIT):
    """Adam and then L-BFGS. The defaults were the quickest of the settings that were tried."""
    os.environ["DDE_BACKEND"] = "pytorch"
    try:
        import deepxde as dde
    except ImportError:
        raise Unavailable("DeepXDE is not installed") from None

    class Timer(dde.callbacks.Callback):
        def on_epoch_end(self):
            watch(self.model.predict)
            self.model.stop_training = watch.rows[-1][1] <= GOAL or watch.rows[-1][0] > limit

    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float(real)
        dde.config.set_random_seed(seed)
        build = _l_shape if name.startswith("L") else _allen_cahn
        model = dde.Model(
            *build(dde, lambda d: dde.nn.FNN([d, *layers, 1], "tanh", "Glorot normal"))
        )
        model.compile("adam", lr=3e-3, loss_weights=[1, weight])
        watch = Watch(PROBLEMS[name][1]())
        model.train(iterations=adam, display_every=10**9)
        dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
        dde.optimizers.LBFGS_options.update(iter_per_step=100, fun_per_step=125)
        model.compile("L-BFGS", loss_weights=[1, weight])
        model.train(callbacks=[Timer()])
    return watch.first(), min(error for _, error in watch.rows), watch.rows[-1][0]


def forward():
    """L-shape Poisson and periodic Allen-Cahn: seconds on one core to a relative error of 1e-2"""
    for name in PROBLEMS:
        yield name
        for who, solve in (("gpdask", ours), ("DeepXDE", deepxde)):
            first, error, seconds = over_seeds(solve, name).T
            yield (
                f"  {who}: {np.median(first):.0f} s (by seed {first.round()}); it stops at "
                f"{np.median(error):.1e} (worst {error.max():.1e}) after {np.median(seconds):.0f} s"
            )
