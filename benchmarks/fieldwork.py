"""Surveys as a consultant meets them: detection limits, counts, drillholes and a road."""

import importlib.util
import warnings

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from benchmarks import ours, workloads
from benchmarks.harness import Unavailable, race

_LEVELS = (np.arange(100) + 0.5) / 100


def read(name):
    """The readings, and those that were kept back."""
    return [workloads.reference(f"fieldwork/{name}-{part}.csv.gz") for part in ("fit", "truth")]


def _rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _kriging(**keywords):
    import gpdask as gd

    warnings.simplefilter("ignore", gd.GpdaskWarning)
    return gd.Kriging(**keywords)


def arsenic():
    """arsenic in the wells of Bangladesh, with depth and the detection limits"""
    (data, truth), axes = read("bangladesh"), ["lon", "lat"]
    below = data["censored"] == 1  # the file has half the limit there
    model = _kriging().fit(data[axes], data["value"] * (1 + below), data[["logdepth"]], below=below)
    at, observed = {"covariates": truth[["logdepth"]]}, truth["value"].to_numpy()
    mean = model.predict(truth[axes], **at)
    draws = model.sample(truth[axes], 1000, 0, include_noise=True, **at)
    crps = abs(draws - observed).mean() - abs(draws[:500] - draws[500:]).mean() / 2
    low, middle, high = np.quantile((draws > 50).sum(axis=1), [0.025, 0.5, 0.975])
    yield (
        f"RMSE {_rmse(mean - observed):.1f}, CRPS {crps:.1f}; {middle:.0f} ({low:.0f} to "
        f"{high:.0f}) wells over 50 µg/l, truly {(observed > 50).sum()}; the total is "
        f"{mean.sum() / observed.sum():.2f} of the true one; the least draw is {draws.min():.2g}"
    )


def layouts():
    """the stated and the held-out RMSE among inclined holes and on a road; a dipping lens"""
    for name in ("coppercreek", "safecast"):
        data, truth = (table.drop(columns="group") for table in read(name))
        model = _kriging().fit(data.drop(columns="value"), data["value"])
        table = model.cross_validate("auto")
        stated, found = (
            table["prediction"] - table["observed"],
            model.predict(truth) - truth["value"],
        )
        yield f"{name}: stated {_rmse(stated):.3g}, held out {_rmse(found):.3g}"
    both = pd.concat(read("tomwest"), ignore_index=True)
    strike, dip = np.radians([156.2, 61.3])
    along = np.array([np.sin(strike), np.cos(strike), 0])
    down = np.array([np.cos(strike) * np.cos(dip), -np.sin(strike) * np.cos(dip), -np.sin(dip)])
    X, errors = both[[*"xyz"]] - both[[*"xyz"]].mean(), []
    holes = np.cumsum(np.linalg.norm(X.diff().fillna(0), axis=1) > 9)
    for turn in (np.eye(3), np.array([along, down, np.cross(along, down)])):
        model = _kriging().fit((X @ turn.T).set_axis([*"xyz"], axis=1), both["value"])
        table = model.cross_validate(holes % 5)
        errors.append(_rmse(table["prediction"] - table["observed"]))
    yield "tomwest: RMSE by hole {:.3f} as surveyed, and {:.3f} turned by hand".format(*errors)


def _exponential(a, b, variance, length):
    return variance * np.exp(-cdist(a, b) / length)


def _field(random, count, variance, length):
    X = random.uniform(0, 100, (count, 2))
    factor = np.linalg.cholesky(_exponential(X, X, variance, length) + 1e-9 * np.eye(count))
    return X, factor @ random.standard_normal(count)


def censored():
    """ten lognormal fields with half of 400 readings below a limit, beside half the limit put in"""
    rows = []
    for seed in range(10):
        X, z = _field(np.random.default_rng(seed), 1000, 1.5**2, 20)
        limit, P = np.exp(np.median(z[:400])), X[400:]
        below, values = np.exp(z[:400]) < limit, np.exp(z[:400])
        fits = (
            _kriging().fit(X[:400], np.maximum(values, limit), below=below),
            _kriging().fit(X[:400], np.where(below, limit / 2, values)),
            _kriging(transform="log").fit(X[:400], np.where(below, limit / 2, values)),
        )
        logs = [np.log(fit.quantile(P, [0.025, 0.5, 0.975]).clip(1e-9)) - z[400:] for fit in fits]
        errors = [_rmse(log[1]) for log in logs]
        rows.append([errors[0] / min(errors[1:]), np.mean(logs[0][0] * logs[0][2] < 0)])
    (ratio, coverage), (worst, least) = np.mean(rows, 0), (max(rows)[0], np.min(rows, 0)[1])
    yield (
        f"RMSE of the logarithm {ratio:.2f}× (worst {worst:.2f}×); 95% intervals hold "
        f"{coverage:.3f} (least {least:.3f})"
    )


def _generated_counts(likelihood, n, seed):
    """A sum of waves with the spectrum of a Matérn 3/2 kernel, which suits any number of sites."""
    random = np.random.default_rng(seed)
    X = random.uniform(0, 100, (n + 1000, 2))
    waves = random.standard_normal((2, 1000)) * np.sqrt(3 / random.chisquare(3, 1000)) / 12
    z = np.cos(X @ waves + random.uniform(0, 2 * np.pi, 1000)).sum(axis=1) / 500**0.5
    exposure = random.integers(1, 20, len(X))
    counts = random.poisson(exposure * np.exp(z - 1))
    if likelihood == "binomial":
        counts = random.binomial(exposure, special.expit(z - 1))
    return [(X[rows], counts[rows], exposure[rows]) for rows in (slice(n), slice(n, None))]


def _counted(name, counts, exposure):
    return [
        (t[["x", "y"]].to_numpy(float), t[counts].values, t[exposure].values) for t in read(name)
    ]


def _our_rates(likelihood, data, P):
    X, counts, exposure = data
    ours.load_compiled_code()
    _kriging(likelihood=likelihood).fit(X[:60], counts[:60], exposure=exposure[:60])
    yield
    model = _kriging(likelihood=likelihood).fit(X, counts, exposure=exposure)
    model.predict(P, return_std=True)
    yield lambda: model.quantile(P, _LEVELS)


def _gpboost_rates(likelihood, data, P):
    """Its default Matérn 3/2 by Laplace's approximation; beyond 1,000 sites with Vecchia's too."""
    if not importlib.util.find_spec("gpboost"):
        raise Unavailable("install gpboost")
    import gpboost

    (X, counts, exposure), poisson = data, likelihood == "poisson"
    keywords = {"gp_approx": "vecchia", "num_neighbors": 20} if len(X) > 1000 else {}
    keywords |= (
        {"likelihood": "poisson"}
        if poisson
        else {"likelihood": "binomial_logit", "weights": exposure * 1.0}
    )
    yield
    model = gpboost.GPModel(gp_coords=X, **keywords)
    given = {"y": counts, "offset": np.log(exposure)} if poisson else {"y": counts / exposure}
    model.fit(X=np.ones((len(X), 1)), **given)
    at = {"gp_coords_pred": P, "X_pred": np.ones((len(P), 1))}
    at |= {"offset_pred": np.zeros(len(P))} if poisson else {}
    found = model.predict(**at, predict_var=True, predict_response=False)
    z = found["mu"] + np.sqrt(found["var"]) * special.ndtri(_LEVELS)[:, None]
    yield np.exp(z) if poisson else special.expit(z)


def _count_scores(likelihood, rates, counts, exposure):
    """The RMSE and the CRPS of the observed rates, from quantiles of the true ones."""
    random, many = np.random.default_rng(0), np.tile(rates, (20, 1))
    draw = (
        random.poisson(many * exposure)
        if likelihood == "poisson"
        else random.binomial(exposure, many)
    )
    errors = counts / exposure - np.sort(draw / exposure, axis=0)
    levels = (np.arange(len(many))[:, None] + 0.5) / len(many)
    return _rmse(rates.mean(axis=0) - counts / exposure), 2 * np.mean(
        errors * (levels - (errors < 0))
    )


def counts():
    """Poisson and binomial readings, beside GPBoost: held-out RMSE / CRPS of the rates"""
    cases = {
        "rongelap": ("poisson", _counted("rongelap", "counts", "seconds")),
        "loaloa": ("binomial", _counted("loaloa", "positive", "tested")),
    }
    for likelihood, n in (
        ("poisson", 500),
        ("binomial", 500),
        ("poisson", 5000),
        ("binomial", 20_000),
    ):
        cases[f"{n:,} {likelihood}"] = likelihood, _generated_counts(likelihood, n, n)
    for name, (likelihood, (data, (P, *truth))) in cases.items():
        runs = race(*((entry, likelihood, data, P) for entry in (_our_rates, _gpboost_rates)))
        shown = [
            "{:.4g} / {:.4g} in {}".format(*_count_scores(likelihood, run.answer, *truth), run)
            for run in runs
        ]
        yield f"{name}: {shown[0]}; GPBoost {shown[1]}: {runs[1].seconds / runs[0].seconds:.1f}×"


def elliptical_slices(prior, log_likelihood, steps, random):
    """Draws of a Gaussian vector of covariance ``prior`` given data, by Murray's sampler."""
    factor, draws = np.linalg.cholesky(prior), np.empty((steps, len(prior)))
    z = np.zeros(len(prior))
    value = log_likelihood(z)
    for step, other in enumerate(random.standard_normal(draws.shape) @ factor.T):
        level, angle = value + np.log(random.random()), random.uniform(0, 2 * np.pi)
        bracket = [angle - 2 * np.pi, angle]
        while (value := log_likelihood(new := z * np.cos(angle) + other * np.sin(angle))) < level:
            bracket[int(angle > 0)] = angle
            angle = random.uniform(*bracket)
        draws[step] = z = new
    return draws[steps // 10 :]


def beside_mcmc(kind, steps, sites=25):
    """For 20 targets: the gaps to MCMC in the mean and the deviation, as shares of the latter."""
    from gpdask import kernels

    random, noise = np.random.default_rng(1), 0.2
    X, z = _field(random, sites + 20, 1.0, 30)
    (X, P), z, exposure = np.split(X, [sites]), z[:sites], random.integers(1, 5, sites)
    model, back = _kriging(kernel=kernels.Exponential(1, 30), trend=0.0), np.asarray
    if kind == "censored":
        y = np.maximum(z + noise**0.5 * random.standard_normal(sites), 0)
        model.set_params(noise=noise).fit(X, y, below=y == 0)

        def log_likelihood(z):
            below = special.log_ndtr(-z / noise**0.5)
            return np.where(y == 0, below, -((y - z) ** 2) / (2 * noise)).sum()
    else:
        poisson = kind == "poisson"
        back = np.exp if poisson else special.expit
        y = random.poisson(exposure * back(z)) if poisson else random.binomial(exposure, back(z))
        model.set_params(likelihood=kind).fit(X, y, exposure=exposure)

        def log_likelihood(z):
            return y @ z - exposure @ (np.exp(z) if poisson else np.logaddexp(0, z))

    prior, cross = _exponential(X, X, 1, 30), _exponential(X, P, 1, 30)
    weights = np.linalg.solve(prior, cross)
    draws = elliptical_slices(prior, log_likelihood, steps, random) @ weights
    draws = back(
        draws + np.sqrt(1 - (weights * cross).sum(0)) * random.standard_normal(draws.shape)
    )
    mean, std = model.predict(P, return_std=True)
    return abs(mean - draws.mean(axis=0)) / std, abs(draws.std(axis=0) / std - 1)


def mcmc():
    """25 limits or counts under a known kernel, beside a million steps of slice sampling"""
    for kind in ("censored", "poisson", "binomial"):
        means, stds = beside_mcmc(kind, 1_000_000)
        yield (
            f"{kind}: the means differ by at most {means.max():.3f} standard deviations, and those "
            f"by at most {stds.max():.1%}"
        )
