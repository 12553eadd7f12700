"""Conjugate gradients on pieces that stay on the workers give what dense kriging gives."""

import dataclasses
import logging
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.inputs import partitions
from gpdask.inputs.problem import Problem
from gpdask.inputs.readings import Readings
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import Resources
from gpdask.solvers.base import Query, Sites
from gpdask.solvers.dispatch import only
from gpdask.solvers.iterative import exchange, pieces, preconditioner, solver, sums
from gpdask.solvers.iterative.system import IterativeSystem
from tests.estimators.test_partitions import TARGETS, XY, lazily, survey
from tests.helpers import assert_close, exponential, krige, scattered
from tests.processes import eventually
from tests.runtime.test_faults import Assassin
from tests.solvers.test_iterative import survey as layout

KERNEL, DENSE, TABLE = k.Exponential(1, 200), exponential(1, 200), survey()
EXACT = {"kernel": KERNEL, "noise": 0.01, "method": "exact"}


@pytest.fixture(scope="module")
def dense():
    mean, covariance = krige(DENSE, TABLE[XY].to_numpy(), TABLE.value.to_numpy(), TARGETS, 0.01)
    return mean, covariance.diagonal()


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(partitions, "ONE_PARTITION", 1024)
    monkeypatch.setattr(pieces, "_MOST", 600)
    monkeypatch.setattr(pieces, "_FEWEST", 1)
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture
def never_gathered(monkeypatch):
    monkeypatch.delattr(Readings, "gathered")
    monkeypatch.delattr(pieces.CubePieces, "whole")


def fit(table=TABLE, y="value", **keywords):
    rows = lazily(table)
    return gd.Kriging(**{**EXACT, **keywords}).fit(rows[XY], rows[y])


def system_of(points, most):
    values = np.zeros((len(points), 1))
    problem = Problem(Covariance(KERNEL), points, values, values[:, 0] + 0.01, values, False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "_MOST", most)
        return IterativeSystem(problem).aimed_at(1e-8)


@settings(max_examples=5)
@given(
    st.sampled_from(["uniform", "clusters", "lines", "gap"]),
    st.sampled_from([2, 2, 1]),
    st.sampled_from([50, 170, 700]),
    st.sampled_from([2, 12]),
)
def test_products_are_those_of_the_whole_matrices(name, d, most, direct):
    points = layout(name, 1200, d, most)
    x = np.random.default_rng(0).normal(size=(len(points), 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exchange, "_DIRECT", direct)  # the others go through the hub
        system = system_of(points, most)
        cut = system.pieces
        product, z = (
            cut.whole(y)
            for y in (system.multiply(cut.spread(x)), system.precondition(cut.spread(x))[0])
        )
    points = points[cut.order]
    assert_close(product, DENSE(points, points) @ x + 0.01 * x, 2e-7)
    stacks = preconditioner.blocks_of(system.root(), np.arange(len(x)))
    root = np.array(
        [
            np.bincount(columns, row, len(x))
            for stack in stacks
            for columns, block in zip(*stack)
            for row in block[block.any(axis=1)]
        ]
    )
    assert root.shape == (len(x),) * 2
    assert_close(z, root.T @ (root @ x), 1e-6 * abs(z).max())
    # The cuts leave the preconditioner good.
    sizes = np.linalg.eigvalsh(root @ (DENSE(points, points) + 0.01 * np.eye(len(x))) @ root.T)
    assert sizes[-1] / sizes[0] < 8
    graph = Graph()
    tree = graph.compute([system.products.cubes(graph)[0]])[0].tree
    whole = cut.lattice.tree(np.concatenate([piece.keys for piece in cut.refs]), cut.most)
    np.testing.assert_equal(list(map(tuple, tree)), list(map(tuple, whole)))


def test_a_country_a_town_and_a_track_stay_in_their_partitions(dense, never_gathered, tmp_path):
    model = fit(TABLE.sample(frac=1, random_state=0))
    mean, std = model.predict(TARGETS, return_std=True)
    assert_close((mean, std**2), dense, 1e-6)
    assert model._attrs()["solver"] == "conjugate gradients"
    model.save(tmp_path / "model")
    for copy in (gd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(copy.predict(TARGETS), mean, 1e-9)


def test_a_trend_two_fields_and_repeats(never_gathered):
    table, keywords = pd.concat([TABLE, TABLE[:7].assign(value=0.0)]), {"trend": "linear"}
    keywords |= {"kernel": KERNEL + k.Nugget(0.01), "noise": 0.0}
    with pytest.warns(gd.GpdaskWarning, match="averaged 7 duplicate"):
        model = fit(table, ["value", "height"], **keywords)
    with pytest.warns(gd.GpdaskWarning, match="averaged 7 duplicate"):
        expected = gd.Kriging(**keywords, tolerance=0).fit(table[XY], table[["value", "height"]])
    block = {"block": [[-1, 0], [1, 1]]}
    assert_close(model.predict(TARGETS, **block), expected.predict(TARGETS, **block), 1e-6)
    assert_close(model.coefficients_, expected.coefficients_, 1e-5)


def test_cokriging(never_gathered):
    table, names = TABLE.assign(value=TABLE.value[::9]), ["value", "height"]
    structures, rows = [(KERNEL, [[1, 0.5], [0.5, 1]])], lazily(table)
    model = gd.CoKriging(structures, noise=0.01, method="exact").fit(rows[XY], rows[names])
    expected = gd.CoKriging(structures, noise=0.01, tolerance=0).fit(table[XY], table[names])
    assert_close(model.predict(TARGETS), expected.predict(TARGETS), 1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"y": ["value", "gappy"]},
        {"kernel": k.Exponential(1, 200, axes=[0]) * k.Exponential(1, 90, axes=[1])},
        {"tolerance": 1e-12},
    ],
)
def test_what_it_cannot_do_on_partitions_is_gathered(keywords, caplog):
    table = TABLE[::2].assign(gappy=TABLE.height[5:])
    with caplog.at_level(logging.INFO, "gpdask"):
        model = fit(table, **keywords)
    assert "bringing all 1,150 readings to this process" in caplog.text
    given = {**EXACT, **keywords, "tolerance": 0}
    y = table[given.pop("y", "value")]
    assert_close(model.predict(TARGETS), gd.Kriging(**given).fit(table[XY], y).predict(TARGETS))


def test_the_likelihood_is_that_of_all_readings():
    table = TABLE[::2]
    expected = gd.Kriging(**EXACT).fit(table[XY], table.value).log_marginal_likelihood()
    assert_close(fit(table).log_marginal_likelihood(), expected)


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    model, small = fit(TABLE[::2]), Resources("cpu", 4, 4, 2 << 20)
    monkeypatch.setattr(solver, "current_resources", lambda _: small)
    with pytest.raises(
        MemoryError, match=r"readings on each worker, needs [\d,]+ kB.*variance=False"
    ):
        model.predict(TARGETS, return_std=True)
    monkeypatch.setattr("gpdask.solvers.dispatch.current_resources", lambda *_: small)
    with pytest.raises(MemoryError, match=r"2,300 readings needs [\d,]+ kB.*add workers"):
        fit()


def test_a_chunk_reads_only_what_is_near_it(monkeypatch):
    (points, y), targets = scattered(6000), 40 + scattered(400, seed=1)[0] / 10
    with only("iterative"):
        fitted = gd.Kriging(KERNEL, noise=0.1, trend=0).fit(points, y)._posterior.solver.latest
    expected = DENSE(targets, points) @ fitted.solved
    chunks, sent, excerpts = fitted.predictor(Query(400, False)).sums, [], sums._excerpts
    monkeypatch.setattr(sums, "_excerpts", lambda *given: sent.append(excerpts(*given)) or sent[-1])
    monkeypatch.setattr(pieces.CubePieces, "by_home", lambda _: {"a": [0, 1], "b": range(2, 10)})
    for most, fewest_read in ((np.inf, 60), (50, 0)):  # the second sends its targets instead
        graph, sent[:] = Graph(), []
        task = dataclasses.replace(chunks, most=most).add(graph, Sites(targets, targets[:, :0]))
        assert_close(graph.compute([task])[0], expected, 1e-6)
        read = sum(len(values) for some in sent for table, _, values in some if table == 0)
        assert fewest_read <= read <= 15 * fewest_read


def test_on_a_cluster_that_loses_a_worker_and_after_it(client, dense, never_gathered, tmp_path):
    client.wait_for_workers(2)
    before = set(client.nthreads())
    client.register_plugin(Assassin("product", 5, str(tmp_path / "killed")), name="assassin")
    try:
        model = fit()
    finally:
        assert eventually(lambda: len(set(client.nthreads()) - before) == 1)
        client.unregister_worker_plugin("assassin")
    assert_close(model.predict(TARGETS), dense[0], 1e-6)
    homes = model._posterior.solver.latest.pieces.by_home()
    assert set(homes) == set(client.nthreads()) and list(homes.values()) == [[0, 1], [2, 3]]
    with dask.config.set(scheduler="sync"):
        assert_close(model.predict(TARGETS), dense[0], 1e-6)
