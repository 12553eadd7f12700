"""`reconstruct` in rooms whose dose is known. Each figure is a median over seeds, and the worst."""

import time

import numpy as np
import xarray as xr

import gpdask as gd
from benchmarks import workloads
from benchmarks.networks import over_seeds
from benchmarks.rooms import OUTSIDE, SHIELDED, SMOOTH, kriging_error, random_room


def _map(room, X, y, shields=False):
    given = [gd.Shield(list(zip(low, high)), mu) for low, high, mu in room.walls * shields]
    physics = {"equation": gd.pinn.Attenuation(), "domain": room.box, "shields": given}
    return gd.reconstruct(X, y, room.grid, **physics).compute()


def _scored(seed, room, clustered, shields):
    room = random_room(seed, room) if isinstance(room, bool) else room
    X, y = room.readings(seed, clustered)
    field, miss = _map(room, X, y, shields), np.nan
    if "sources" in field.attrs:
        rows = field.attrs["sources"].splitlines()[1:]
        positions = np.loadtxt(rows, delimiter=",", ndmin=2)[:, :3]
        gaps = [np.linalg.norm(positions - place, axis=1).min() for _, place in room.sources]
        miss = max(gaps, default=np.nan)
    error, hottest, coverage = room.score(field["prediction"], field["variance"])
    ratio, warned = error / kriging_error(room, X, y), "peak is poorly" in field.attrs["notes"]
    return error, ratio, miss, hottest, coverage, field.attrs["method"] == "sources", warned


def rooms():
    """reconstruct under Attenuation(), 60 readings: RMSE of the logarithm on a 0.5 m grid"""
    for name, *case in (
        ("shielded room, wall not given", SHIELDED, False, False),
        ("shielded room, wall given", SHIELDED, False, True),
        ("other shielded rooms, walls not given", True, False, False),
        ("sources outside, even readings", OUTSIDE, False, False),
        ("sources outside, clustered readings", OUTSIDE, True, False),
        ("other such rooms, even readings", False, False, False),
        ("other such rooms, clustered readings", False, True, False),
        ("a smooth field that breaks the equation", SMOOTH, False, False),
    ):
        rows = over_seeds(_scored, *case)
        low, middle, high = np.quantile(rows, [0, 0.5, 1], axis=0)
        yield (
            f"{name}: {middle[0]:.3f} ({high[0]:.3f}); {middle[1]:.2f}× kriging's ({high[1]:.2f}); "
            f"the furthest source is off by {middle[2]:.2f} m ({high[2]:.2f})"
        )
        yield (
            f"  hottest 1% at {middle[3]:.2f} of the truth ({low[3]:.2f} to {high[3]:.2f}); 95% "
            f"intervals hold {middle[4]:.3f} ({low[4]:.3f} to {high[4]:.3f}; pooled "
            f"{rows[:, 4].mean():.3f}); sources won {rows[:, 5].sum():.0f} times; the peak drew "
            f"{rows[:, 6].sum():.0f} warning(s)"
        )


def room_time():
    """the time of reconstruct in the shielded room, with the wall not given"""
    seconds = []
    for seed in (9, *range(5)):  # the first compiles
        start = time.perf_counter()
        _map(SHIELDED, *SHIELDED.readings(seed))
        seconds.append(time.perf_counter() - start)
    yield f"{np.median(seconds[1:]):.1f} s (worst {max(seconds[1:]):.1f})"


def monte_carlo_dose():
    """reconstruct on a Monte Carlo dose field round one source, from five sets of readings"""
    dose = xr.load_dataset(workloads.reference_path("fieldwork/dose.nc"))["dose"].astype(float)
    cells = dose.to_dataframe().reset_index()
    for count in (60, 300):
        rows = []
        for seed in range(5):
            some, physics = cells.sample(count, random_state=seed), gd.pinn.Attenuation()
            field = gd.reconstruct(some[[*"xyz"]], some["dose"], dose, equation=physics).compute()
            errors = np.log(field["prediction"] / dose)
            variance = np.log1p(field["variance"] / field["prediction"] ** 2)
            held = ((errors - variance / 2) ** 2 < 1.96**2 * variance).mean()
            rows.append([errors.std(), held, len(field.attrs["sources"].splitlines()) - 1])
        error, held, found = np.array(rows).T
        yield (
            f"{count} readings: RMSE of the logarithm {np.median(error):.3f} (worst "
            f"{error.max():.3f}); 95% intervals hold {np.median(held):.3f} (least "
            f"{held.min():.3f}); sources listed: {found.astype(int).tolist()}"
        )
