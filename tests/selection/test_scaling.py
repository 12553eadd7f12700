import numpy as np

import gpdask as gd


def test_the_spread_of_a_track_draws_no_rays_across_the_map():
    random = np.random.default_rng(0)
    along = np.sort(random.random(500))
    X = np.c_[along, along + 0.02 * np.sin(20 * along)]
    y = np.cumsum(random.normal(0, np.where(np.sin(25 * along) > 0, 1, 0.1)))
    model = gd.Kriging(transform="none").fit(X, y)
    near, far = (model._posterior.factors(X + np.array([-away, away]))[:, 0] for away in (0, 1))
    assert near.max() > 10 * near.min()
    assert np.ptp(far) < 1e-3 * far.mean()
