import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, exponential, krige, linear, scattered, simulate

X, Y = scattered(45)
MODEL = gd.Kriging(k.Exponential(2, 30), noise=0.1, trend="linear", tile_size=16).fit(X, Y)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"folds": 4},
        {"blocks": True},
        {"folds": 3, "blocks": 30.0},
        {"folds": np.arange(45) % 2},
    ],
)
def test_each_fold_matches_a_refit(keywords):
    table = MODEL.cross_validate(**keywords)
    folds = np.asarray(table.get("fold", np.arange(45)))
    for fold in set(folds):
        held = folds == fold
        mean, covariance = krige(exponential(2, 30), X[~held], Y[~held], X[held], 0.1, linear)
        assert_close(table["prediction"][held], mean)
        assert_close(table["variance"][held], covariance.diagonal())
    assert_close(table["observed"], Y)


def test_rows_with_labels_of_several_levels_keep_them():
    index = pd.MultiIndex.from_product([list("abc"), range(15)], names=["hole", "sample"])
    values, model = pd.DataFrame({"u": Y, "v": 2 * Y}, index), gd.Kriging(**MODEL.get_params(False))
    one = model.fit(pd.DataFrame(X, index), values["u"]).cross_validate()
    both = model.fit(pd.DataFrame(X, index), values).cross_validate()
    assert one.index.equals(index) and both.index[3] == (("a", 1), "v")
    assert_close(both["prediction"].iloc[1::2], 2 * MODEL.cross_validate()["prediction"])


def test_blocks_keep_neighbours_together():
    table = MODEL.cross_validate(3, blocks=40.0)
    assert (table.groupby(list(((X - X.min(axis=0)) // 40).T))["fold"].nunique() == 1).all()
    with pytest.raises(ValueError, match="smaller"):
        MODEL.cross_validate(blocks=1000.0)


def test_scores_by_their_definitions():
    score = gd.scores(
        {"observed": [1.0, 9], "prediction": [0.0, 2], "variance": [3.0, 3], "noise": 1.0}
    )

    def crps(y, mean):
        below = integrate.quad(lambda x: stats.norm.cdf(x, mean, 2) ** 2, -50, y)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, mean, 2) ** 2, y, 50)[0]

    reach = 2 * stats.norm.ppf(0.975)
    assert_close(score, [5, 4, (crps(1, 0) + crps(9, 2)) / 2, 2 * reach + 20 * (7 - reach), 0.5])
    assert gd.scores({"observed": [1.0], "prediction": [3.0], "variance": [0.0]})["crps"] == 2


def test_a_transformed_model_is_scored_by_its_own_distribution():
    table = gd.Kriging(k.Exponential(0.3, 30), transform="log").fit(X, Y).cross_validate()
    logs = gd.Kriging(k.Exponential(0.3, 30)).fit(X, np.log(Y)).cross_validate()
    mu, sigma = logs["prediction"], np.sqrt(logs["variance"])
    z, cdf = (np.log(Y) - mu) / sigma, stats.norm.cdf
    crps = Y * (2 * cdf(z) - 1) - 2 * np.exp(mu + sigma**2 / 2) * (
        cdf(z - sigma) + cdf(sigma / 2**0.5) - 1
    )
    assert_close(table["crps"], crps, 1e-3)
    assert gd.scores(table)["coverage"] == gd.scores(logs)["coverage"]


def test_intervals_cover():
    X = scattered(400)[0]
    fields = simulate(k.Exponential(2, 30) + k.Nugget(0.3), X, size=20)
    table = gd.Kriging(k.Exponential(2, 30), noise=0.3).fit(X, fields).cross_validate()
    assert 0.94 < gd.scores(table)["coverage"] < 0.96
