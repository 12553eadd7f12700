"""Jobs that are all overhead: tiny fits, and the ground in a LiDAR scan."""

import importlib.util
import time

import numpy as np

from benchmarks import ours, workloads
from benchmarks.harness import Unavailable, difference, race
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
    kernel, theirs = ours.standard_model().kernel, kernels.Matern(workloads.LENGTH, nu=0.5)
    for trend, std in ((0, True), (0, False), ("constant", True)):
        (own, peer), answers = _in_turn(
            1000,
            lambda t=trend, s=std: ours.standard_model(kernel, trend=t).fit(X, y).predict(P, s),
            lambda s=std: (
                GaussianProcessRegressor(theirs, alpha=workloads.NOISE, optimizer=None)
                .fit(X, y)
                .predict(P, s)
            ),
        )
        apart = "which takes the mean as known" if trend else difference(*answers, 1e-10)
        yield (
            f"trend {trend}, {'with' if std else 'no'} std: {own:.2f} ms against {peer:.2f} ms for "
            f"scikit-learn: {peer / own:.2f}× as fast ({apart})"
        )


def _earlier_labels(cloud, folder):
    ours.switch_to(folder)
    import gpdask as gd

    gd.segment_ground  # noqa: B018 (imports it)
    yield
    yield gd.segment_ground(cloud, street.SENSOR_HEIGHT)["ground"].values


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

        (own, theirs), (found, rows) = _in_turn(31, labels, patchwork)
        with ours.earlier_release() as folder:
            (old,) = race((_earlier_labels, cloud, folder))
        scores = (
            np.round(street.precision_and_recall(mask, truth), 4)
            for mask in (found, np.isin(np.arange(len(cloud)), rows))
        )
        yield (
            f"{len(cloud):,} points: {own:.0f} ms, {own / theirs:.2f}× Patchwork++'s time; "
            f"precision and recall {' against '.join(map(str, scores))}; {ours.EARLIER} takes "
            f"{old}, and {np.mean(found == old.answer):.3%} of its labels are the same"
        )
