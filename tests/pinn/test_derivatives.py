"""The hand-written jets and L-BFGS, against autograd and the textbook recursion."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpdask import pinn
from gpdask.pinn import bfgs, lbfgs, network
from gpdask.pinn.domain import Domain
from gpdask.pinn.features import Features
from gpdask.pinn.loss import Loss
from gpdask.pinn.network import Channels, Propagate
from tests.helpers import assert_close

CHANNELS = [
    Channels(),
    Channels((1,)),
    Channels((0, 1, 2), (((0, 0), (1, 1), (2, 2)),)),
    Channels((0, 2), (((0, 0),), ((0, 2),))),
]


def by_autograd(weights, sizes, x, channels):
    x = x.clone().requires_grad_()
    u = network.plain(weights, sizes, x)[:, 0]

    def d(f, axis):
        return torch.autograd.grad(f.sum(), x, create_graph=True)[0][:, axis]

    seconds = [sum(d(d(u, i), j) for i, j in pairs) for pairs in channels.second]
    return torch.stack([u, *(d(u, axis) for axis in channels.first), *seconds])


@pytest.mark.parametrize("fused", [True, False])
@given(
    st.sampled_from(CHANNELS),
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.integers(1, 90),
)
def test_jets_and_their_gradients_are_those_of_autograd(fused, channels, hidden, n):
    sizes, random = (3, *hidden, 1), np.random.default_rng(n)
    weights = torch.tensor(random.normal(size=len(network.initial_weights(sizes, random))))
    x = torch.tensor(random.uniform(-1, 1, (n, 3)))
    expected = by_autograd(weights.requires_grad_(), sizes, x, channels)
    mix = torch.tensor(random.normal(size=expected.shape))
    seed = torch.tensor(channels.jet(partial(Features.bare(3).derivative, x.numpy())))
    with pytest.MonkeyPatch.context() as patch:
        if not fused:  # the formulas that a GPU runs
            patch.setattr(torch.Tensor, "is_cpu", False)
        jet = Propagate.apply(weights, sizes, seed, channels)[..., 0]
        gradient = torch.autograd.grad((jet * mix).sum(), weights)[0]
        chosen = random.random(len(weights)) < 0.7
        rows = network.ForwardPass(weights.detach(), sizes, seed, channels).jacobian(
            mix[..., None], chosen
        )
    assert_close(jet.detach(), expected.detach())
    last = torch.autograd.grad((expected * mix)[:, -1].sum(), weights, retain_graph=True)[0]
    assert_close(rows[-1], last[chosen], 1e-8)
    assert_close(gradient, torch.autograd.grad((expected * mix).sum(), weights)[0], 1e-8)


def test_an_equation_sees_derivatives_in_its_own_units():
    seen = {}

    def record(x, u):
        seen.update(
            value=u.value,
            t=u.d("t"),
            xy=u.d("y", "x"),
            xxx=u.d("x", "x", "x"),
            laplacian=u.laplacian,
            y=u.gradient[:, 1],
        )
        return sum(seen.values())

    domain = Domain(pinn.Box({"x": (5e5, 5e5 + 30), "t": (0, 2), "y": (-4, 4)}))
    loss = Loss(pinn.Equation(record), domain, (6, 6), [], np.array([10.0, 30]), "cpu", "double")
    random = np.random.default_rng(0)
    parameters, P = torch.tensor(random.normal(size=loss.count) / 2), domain.sample(9, random)
    loss.residual(parameters, loss.batch(P))
    u, h = loss.surrogates(parameters)["u"], 2.0**-8
    x, t, y = h * np.eye(3)
    differences = {
        "value": u(P),
        "t": (u(P + t) - u(P - t)) / (2 * h),
        "y": (u(P + y) - u(P - y)) / (2 * h),
        "xy": (u(P + x + y) - u(P + x - y) - u(P - x + y) + u(P - x - y)) / (4 * h * h),
        "xxx": (u(P + 16 * x) - 2 * u(P + 8 * x) + 2 * u(P - 8 * x) - u(P - 16 * x))
        / (1024 * h**3),
        "laplacian": (u(P + x) + u(P - x) + u(P + y) + u(P - y) - 4 * u(P)) / h**2,
    }
    for name, expected in differences.items():
        assert_close(seen[name].detach(), expected, 1e-3 * abs(expected).max())


def test_lbfgs_steps_are_those_of_the_two_loop_recursion(monkeypatch):
    monkeypatch.setattr(lbfgs, "MEMORY", 4)
    random = np.random.default_rng(0)
    root = random.normal(size=(12, 12))
    optimiser, pairs = lbfgs.Lbfgs(torch.zeros(12, dtype=torch.float64)), []
    for _ in range(7):
        s = random.normal(size=12)
        pairs = [*pairs, (s, root @ root.T @ s)][-4:]
        optimiser._remember(*map(torch.tensor, pairs[-1]))
        gradient = random.normal(size=12)
        q, shares = gradient.copy(), []
        for s, y in pairs[::-1]:
            shares.append(s @ q / (s @ y))
            q -= shares[-1] * y
        q *= (pairs[-1][0] @ pairs[-1][1]) / (pairs[-1][1] @ pairs[-1][1])
        for (s, y), share in zip(pairs, shares[::-1]):
            q += s * (share - y @ q / (s @ y))
        assert_close(optimiser._direction(torch.tensor(gradient)), -q)


def test_bfgs_keeps_the_secant_equation_and_solves_a_stiff_quadratic():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(30, 30)))[0]
    A, x = torch.tensor(basis * np.geomspace(1e-4, 1e3, 30) @ basis.T), torch.ones(30).double()

    def objective(x):
        return float(x @ A @ x) / 2, A @ x

    optimiser, state = bfgs.Bfgs(x), (x, *objective(x))
    for _ in range(40):
        before, state = state, optimiser.step(objective, *state)
        assert_close(optimiser._times(state[2] - before[2]), state[0] - before[0], 1e-7)
        assert_close(optimiser._last[1], optimiser._times(state[2]), 1e-7)
    for _ in range(80):
        state = optimiser.step(objective, *state) or state
    assert state[0].norm() < 1e-6


def test_adam_steps_are_those_of_pytorch():
    X = np.random.default_rng(0).uniform(size=(9, 2))
    training = pinn.PINN(pinn.Poisson(), precision="double")._start(X, X[:, 0]).training
    twin = training.parameters.clone()
    optimiser = torch.optim.Adam([twin], 0.01)
    for training.step in range(3):
        twin.grad = training._objective(training.parameters)[1]
        training._adam(twin.grad, 0.01)
        optimiser.step()
    assert_close(training.parameters, twin)
