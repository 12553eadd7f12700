"""The compiled derivatives on lists of separations."""

import numpy as np
import pytest

from gpdask import kernels as k
from gpdask.kernels.geometry import Lags
from gpdask.kernels.jacobian import add_linearised
from gpdask.kernels.parameters import parameters, with_values
from gpdask.kernels.shear import Shear, Sheared
from tests.helpers import assert_close

KERNELS = [
    k.Exponential(2, 0.7) + k.Nugget(0.1),
    k.Spherical(1, (3, 2, 1), azimuth=20, dip=10, roll=5) + k.Gaussian(2, 0.5, axes=(0, 2)),
    Sheared((k.Matern(1, (2, 2, 1)), Shear(skew=(0.3, -0.2), rise=(0.1, 0.2)))),
    k.Matern(1, 2, nu=2.5, axes=2) * k.Exponential(1, 3) + k.RationalQuadratic() + k.Matern(nu=0.8),
]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_values_and_derivatives_match_differences(kernel, compiled):
    lags = (
        np.random.default_rng(0).normal(size=(601, 3))
        * np.r_[0, np.geomspace(1e-6, 9, 600)][:, None]
    )
    pairs, listed = Lags(lags, np.linalg.norm(lags, axis=1), None), parameters(kernel)

    def moved(at, step):
        values = [parameter.value for parameter in listed]
        values[at] = values[at] + step if listed[at].signed else values[at] * np.exp(step)
        return with_values(kernel, values)._evaluate(pairs)

    slopes = np.array([(moved(at, 1e-5) - moved(at, -1e-5)) / 2e-5 for at in range(len(listed))])
    # The first parameter is fixed, and the next two move together.
    rows, out = np.r_[-1, 0, np.arange(len(listed) - 2)], np.zeros((len(listed) - 1, 604))
    add_linearised(kernel, pairs, out, 2, rows, compiled)
    assert_close(out[-1, 2:-1], kernel._evaluate(pairs), 1e-12)
    assert_close(out[:-1, 2:-1], np.vstack([slopes[1] + slopes[2], slopes[3:]]), 1e-7)
    assert not out[:, [0, 1, -1]].any()
