"""Jobs that are all overhead: tiny fits, and the ground in a LiDAR scan."""

import importlib.util
import time

import numpy as np

from benchmarks import ours, workloads
from benchmarks.harness import Unavailable, difference
from examples import street


def _in_turn(rounds, *functions):
    """The median milliseconds of each, and its answer. Taking turns evens out a machine's drift."""
    answers, times = [function() for function in functions], np.empty((rounds, len(functions)))
    for turn, at in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[at]()
        times[turn, at] = time.perf_counter() - start
    return 1e3 * np.median(times, axis=0), answers


def small_fit():
    """a new model, its fit to 30 points and its prediction at 100"""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (X, y), P = workloads.observations(30), workloads.cells(10)
    kernel, peer_kernel = ours.standard_model().kernel, kernels.Matern(workloads.LENGTH, nu=0.5)
    for trend, std in ((0, True), (0, False), ("constant", True)):
        (our_ms, peer_ms), answers = _in_turn(
            1000,
            lambda t=trend, s=std: ours.standard_model(kernel, trend=t).fit(X, y).predict(P, s),
            lambda s=std: (
                GaussianProcessRegressor(peer_kernel, alpha=workloads.NOISE, optimizer=None)
                .fit(X, y)
                .predict(P, s)
            ),
        )
        apart = "which takes the mean as known" if trend else difference(*answers, 1e-10)
        yield (
            f"trend {trend}, {'with' if std else 'no'} std: {our_ms:.2f} ms against "
            f"{peer_ms:.2f} ms for scikit-learn: {peer_ms / our_ms:.2f}× as fast ({apart})"
        )


def lidar():
    """the ground in generated street scans of about 120,000 points"""
    if not importlib.util.find_spec("pypatchworkpp"):
        raise Unavailable("this needs pypatchworkpp")
    import pypatchworkpp

    import gpdask as gd

    settings = pypatchworkpp.Parameters()
    settings.sensor_height = street.SENSOR_HEIGHT
    for seed in range(3):
        cloud, truth = street.scan(seed, 64, 2050)
        cloud, peer = (
            np.c_[cloud, np.ones(len(cloud))].astype("f4"),
            pypatchworkpp.patchworkpp(settings),
        )

        def patchwork(cloud=cloud, peer=peer):
            peer.estimateGround(cloud)
            return peer.getGroundIndices()

        def labels(cloud=cloud):
            return gd.segment_ground(cloud, street.SENSOR_HEIGHT)["ground"].values

        (our_ms, peer_ms), (is_ground, rows) = _in_turn(31, labels, patchwork)
        scores = (
            np.round(street.precision_and_recall(mask, truth), 4)
            for mask in (is_ground, np.isin(np.arange(len(cloud)), rows))
        )
        yield (
            f"{len(cloud):,} points: {our_ms:.0f} ms, {our_ms / peer_ms:.2f}× Patchwork++'s time; "
            f"precision and recall {' against '.join(map(str, scores))}"
        )
