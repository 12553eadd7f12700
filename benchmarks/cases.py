"""Each case races its contestants, checks that they agree, and yields lines of results."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import (
    clusters,
    deaths,
    dose,
    exact,
    fieldwork,
    files,
    first_runs,
    inversion,
    lanczos,
    launches,
    maps,
    meshes,
    networks,
    noisy,
    ours,
    partitions,
    peers,
    small,
    solving,
    stacks,
    surveys,
    variables,
    variograms,
    workloads,
)
from benchmarks.harness import difference, race, versus


def fit():
    """fit, n = 12,000, threads"""
    run, mixed, peer = race(
        (ours.fit, 12_000), (ours.fit, 12_000, "mixed"), (peers.scipy_fit, 12_000), rounds=3
    )
    yield versus(run, peer, "SciPy")
    yield (
        f"adds {run.growth:.2f} GB against {peer.growth:.2f} GB: "
        f"{run.growth / peer.growth:.2f} of it"
    )
    yield f"whole process {run.peak:.2f} GB against {peer.peak:.2f} GB: {run.peak / peer.peak:.2f}"
    yield f"log likelihoods differ by {difference(run.answer[0], peer.answer, 1e-6)}"
    yield "mixed precision: " + versus(mixed, run, "float64")
    yield (
        f"it adds {mixed.growth:.2f} GB; means differ by "
        f"{difference(mixed.answer[1], run.answer[1], 1e-7)}"
    )


def workers():
    """fit, n = 12,000, two one-thread workers"""
    chunks = (1500, 2000, 3000)
    run, *others = race(
        (ours.fit_on_workers, 12_000), *[(peers.dask_fit, 12_000, c) for c in chunks], rounds=3
    )
    for chunk, peer in zip(chunks, others):
        agreement = difference(run.answer, peer.answer, 1e-6)
        yield versus(run, peer, f"dask.array, chunks of {chunk}") + f"; differ by {agreement}"


def _against_dense_peers(side, *variants):
    # scikit-learn takes the mean as known, and PyKrige estimates it.
    for contestant, name, trend in (
        (peers.sklearn_grid, "scikit-learn", 0),
        (peers.pykrige_grid, "PyKrige", "constant"),
    ):
        entries = [
            (ours.grid, 5000, side, 2, {"trend": trend, **keywords}) for keywords in variants
        ]
        *runs, peer = race(*entries, (contestant, 5000, side))
        for keywords, run in zip(variants, runs):
            yield (
                f"{keywords or 'default'}: {versus(run, peer, name)}; {run.peak:.2f} GB against "
                f"{peer.peak:.1f} GB; differ by {difference(run.answer, peer.answer, 1e-6)}"
            )


def small_map():
    """5,000 points to 200 × 200, with variance"""
    yield from _against_dense_peers(200, {}, {"tolerance": 0})


def medium_map():
    """5,000 points to 500 × 500, with variance"""
    yield from _against_dense_peers(500, {})


def large_map():
    """10,000 points to 1000 × 1000, with variance"""
    rows = np.random.default_rng(1).choice(1000**2, 5000, replace=False)
    rate, run, dense = race(
        (peers.gemm_rate,),
        (ours.grid, 10_000, 1000, 2, {}),
        (ours.dense_at, partial(workloads.observations, 10_000), workloads.cells(1000)[rows]),
    )
    floor = 10_000**2 * 1000**2 / rate.answer
    yield (
        f"{run} against a flop floor of {floor:.0f} s at {rate.answer / 1e9:.0f} GFLOP/s: "
        f"{floor / run.seconds:.1f}× under it"
    )
    yield (
        f"{run.peak:.2f} GB; differs from dense by "
        f"{difference(run.answer[:, rows], dense.answer, 1e-6)} on 5,000 cells"
    )


def volume():
    """5,000 points in 3-D to 100³, with variance"""
    run, dense = race((ours.grid, 5000, 100, 3, {}), (ours.grid, 5000, 100, 3, {"tolerance": 0}))
    yield (
        versus(run, dense, "our dense path")
        + f"; differ by {difference(run.answer, dense.answer, 1e-6)}"
    )


def meuse():
    """Meuse, fit and predict, 30 times"""
    run, peer = race((ours.meuse, 30), (peers.pykrige_meuse, 30), rounds=3)
    yield versus(run, peer, "PyKrige") + f"; differ by {difference(run.answer, peer.answer, 1e-8)}"


def likelihood():
    """maximum likelihood, n = 3,000"""
    run, peer = race((ours.likelihood, 3000), (peers.sklearn_likelihood, 3000))
    yield versus(run, peer, "scikit-learn") + f"; optima {run.answer:.5f} and {peer.answer:.5f}"
    difference(min(run.answer, peer.answer), peer.answer, 1e-3)


def variogram():
    """variogram of 20,000 points"""
    edges = np.linspace(0, 1000 * np.sqrt(2) / 3, 16).tolist()
    run, peer = race(
        (ours.variogram, 20_000, edges), (peers.gstat_variogram, 20_000, edges), rounds=3
    )
    yield versus(run, peer, "gstat") + f"; differ by {difference(run.answer, peer.answer, 1e-9)}"


def million():
    """1,000,000 points to 1000 × 1000, no settings"""
    whole, tenth = race((ours.no_settings, 1_000_000, 1000), (ours.no_settings, 100_000, 316))
    assert whole.answer[1] and tenth.answer[1], "a map has cells that are not finite"
    yield (
        f"{whole} and {whole.peak:.2f} GB, "
        f"{whole.seconds / tenth.seconds:.1f}× the {tenth} for a tenth"
    )
    yield f"it chose {whole.answer[0]}"


def simulation():
    """one conditional draw from 5,000 points on 1000 × 1000"""
    (run,) = race((ours.simulation, 5000, 1000))
    difference(run.answer, 1, 0.1)
    yield f"{run} and {run.peak:.2f} GB"
    yield "{:.3f} of the kriging variance, and {:.3f} of the variogram at one cell".format(
        *run.answer
    )


def _scores(mean, variance):
    import gpdask as gd

    truth = workloads.reference("heaton/truth.csv.gz")["temperature"]
    score = gd.scores({"observed": truth, "prediction": mean, "variance": variance})
    return ", ".join(f"{key} {value:.3f}" for key, value in score.items())


def heaton():
    """Heaton et al.'s satellite temperatures, no settings but geographic=True"""
    run, exact_mean = race((ours.heaton,), (ours.heaton, "exact"))
    yield f"{run}; {_scores(*run.answer)}"
    errors = exact_mean.answer - workloads.reference("heaton/truth.csv.gz")["temperature"]
    yield f"the exact mean: {exact_mean}; RMSE {np.sqrt(np.mean(errors**2)):.3f}"


def heaton_gpboost():
    """the same data in GPBoost"""
    run, peer = race((ours.heaton,), (peers.gpboost_heaton,))
    yield versus(run, peer, "GPBoost") + f", which has {_scores(*peer.answer)}"


def scaling():
    """time against n, to 100 × 100; writes scaling.png"""
    from matplotlib.figure import Figure

    sizes = (100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
    cells = partial(workloads.cells, 100)
    lines = {
        "gpdask, exact": (sizes, lambda n: (ours.grid, n, 100, 2, {"method": "exact"})),
        "scikit-learn": (sizes[:5], lambda n: (peers.sklearn_grid, n, 100)),
        "ferreus_rbf, mean only": (
            sizes,
            lambda n: (peers.ferreus, partial(workloads.observations, n), cells),
        ),
        "gpdask, 32 neighbours": (sizes[::2], lambda n: (ours.grid, n, 100, 2, {"neighbors": 32})),
        "gstat, 32 neighbours": (sizes[::2], lambda n: (peers.gstat_local, n, 100, 32)),
    }
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axis = figure.subplots()
    means = {}
    for name, (sizes, entry) in lines.items():
        runs = race(*map(entry, sizes))
        means = means or {n: run.answer[0] for n, run in zip(sizes, runs)}
        for n, run in zip(sizes, runs) if "ferreus" in name else ():
            difference(run.answer, means[n], 1e-3)
        seconds = [run.seconds for run in runs]
        axis.loglog(sizes, seconds, "o-" if "gpdask" in name else "s--", label=name)
        yield f"{name}: " + ", ".join(f"{n:,} in {s:.2g} s" for n, s in zip(sizes, seconds))
    axis.set(
        xlabel="observations", ylabel="seconds", title="Fit, then 100 × 100 cells with variance"
    )
    axis.legend()
    axis.grid(alpha=0.3)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/scaling.png", dpi=100)


CASES = [
    fit,
    workers,
    meuse,
    small_map,
    medium_map,
    large_map,
    volume,
    exact.exact_200k,
    exact.exact_million,
    exact.exact_clustered,
    exact.exact_volume,
    exact.spherical,
    likelihood,
    lanczos.likelihood_20k,
    lanczos.likelihood_errors,
    lanczos.likelihood_200k,
    first_runs.local,
    variogram,
    million,
    simulation,
    heaton,
    heaton_gpboost,
    surveys.surveys,
    surveys.sic2004,
    surveys.choosing,
    fieldwork.arsenic,
    fieldwork.layouts,
    fieldwork.censored,
    fieldwork.counts,
    fieldwork.mcmc,
    first_runs.terrain,
    variables.cokriging,
    variables.cokriging_local,
    variables.helped,
    variables.indicator,
    variables.series,
    variables.update,
    variables.suggest,
    stacks.alboran,
    stacks.stack_forms,
    stacks.archive,
    stacks.area_means,
    meshes.horseshoe,
    meshes.argo,
    meshes.large_mesh,
    meshes.huge_mesh,
    meshes.rays,
    variograms.sampled_pairs,
    inversion.separable,
    inversion.out_of_core,
    inversion.long_axis,
    inversion.spde,
    inversion.dense_prior,
    clusters.capped,
    clusters.traffic,
    clusters.projection,
    partitions.partitioned,
    noisy.noisy,
    noisy.noisy_from_parquet,
    maps.huge_map,
    maps.map_overhead,
    deaths.deaths,
    launches.launches,
    launches.device_memory,
    launches.host_share,
    small.small_fit,
    small.lidar,
    networks.variances,
    solving.forward,
    dose.rooms,
    dose.monte_carlo_dose,
    dose.room_time,
    networks.burgers,
    networks.training_step,
    files.reading,
    files.command,
    scaling,
]
