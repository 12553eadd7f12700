"""Stacks whose truth is known, and the single forms that a user could fill them by."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

RULES = ("pattern", "weather", "seasons", "all")


def field(random, shape, length, power=3.0):
    """Periodic draws of variance 1, with the spectrum ``(1 + (length k)²)^-power`` in the plane."""
    ky, kx = np.meshgrid(fft.fftfreq(shape[-2]), fft.rfftfreq(shape[-1]), indexing="ij")
    gain = (1 + (2 * np.pi * length) ** 2 * (kx**2 + ky**2)) ** (-power / 2)
    drawn = fft.irfft2(fft.rfft2(random.normal(size=shape)) * gain, shape[-2:])
    return drawn / drawn.std()


def weather(random, shape, length, memory):
    """Fields that keep ``memory`` of the day before, and drift by a pixel a day."""
    days = field(random, shape, length, 2.5)
    for day in range(1, len(days)):
        days[day] *= (1 - memory**2) ** 0.5
        days[day] += memory * np.roll(days[day - 1], 1, axis=1)
    return days


def as_stack(values, step=1, start=0):
    times = pd.Timestamp("2001-01-01") + pd.to_timedelta(
        step * (start + np.arange(len(values))), "D"
    )
    axes = {dim: np.arange(float(size)) for dim, size in zip("yx", values.shape[1:])}
    return xr.DataArray(values, {"time": times, **axes}, name="t")


def ruled_by(rule, days=40, side=40, seed=0):
    """The truth, and the same with half of it under clouds. Seasons take two and a half years."""
    random, shape = np.random.default_rng([seed, RULES.index(rule)]), (days, side, side)
    seasonal = rule in ("seasons", "all")
    step, memory = round(900 / days) if seasonal else 1, 0.9 if rule in ("weather", "all") else 0
    truth = weather(random, shape, 4, memory) * (1 if memory else 0.4)
    if rule in ("pattern", "all"):
        truth += 2 * field(random, shape[1:], 2, 2)
    if seasonal:
        angle = 2 * np.pi * step * np.arange(days)[:, None, None] / 365.25
        first, second = field(random, (2, side, side), 3, 2)
        truth += (3 + first) * np.cos(angle) + second * np.sin(angle)
    truth = as_stack(truth + random.normal(0, 0.03, shape), step)
    return truth, truth.where(field(random, shape, 3, 3) < 0)


def eof_filled(values, modes=8, rounds=20):
    """DINEOF's iteration (Beckers and Rixen, 2003) on (days, pixels), with a fixed rank."""
    gaps, mean = np.isnan(values), np.nanmean(values)
    table = np.where(gaps, 0, values - mean).astype(values.dtype)
    for _ in range(rounds):
        basis = np.linalg.eigh(table @ table.T)[1][:, -modes:]
        np.copyto(table, basis @ (basis.T @ table), where=gaps)
    return table + mean


def _apart(stack):
    return stack.rename(time="field").drop_vars("field").gpdask.fill_gaps().values


def single_forms(stack):
    """Each form by hand, from the automatic fit of separate fields or of a table."""
    import gpdask as gd

    yield "the slices alone", _apart(stack)
    mean = stack.mean("time").gpdask.fill_gaps()
    yield "anomalies", _apart(stack - mean) + mean.values
    table = stack.to_dataframe().reset_index()
    known, axes = table.dropna(), ["x", "y", "time"]
    model, filled = gd.Kriging().fit(known[axes], known["t"]), table["t"].to_numpy(copy=True)
    filled[np.isnan(filled)] = model.predict(table.loc[np.isnan(filled), axes])
    yield "time as an axis", filled.reshape(stack.shape)
    for modes in (2, 5):
        flat = stack.values.reshape(len(stack), -1)
        yield f"{modes} EOF modes", eof_filled(flat, modes, 60).reshape(stack.shape)


def area_case(seed):
    """Yearly fields at some stations, with a pattern that lasts and one that grows.

    Returns the stations, their (stations, years) values, the grid's axes and the true area means.
    """
    random, axis = np.random.default_rng(seed), np.linspace(0, 100, 12)
    stations, years = random.uniform(0, 100, (random.integers(20, 80), 2)), np.linspace(0, 2, 40)
    points = np.r_[stations, np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)]
    distances = np.linalg.norm(points[:, None] - points, axis=2)

    def draws(count):
        lower = np.linalg.cholesky(np.exp(-distances / random.uniform(25, 60)))
        return lower @ random.normal(size=(len(points), count))

    lasting, growing = random.choice([0, 0.5, 1], 2)
    values = 0.7 * draws(len(years)) + lasting * draws(1) + (1 + growing * draws(1)) * years
    return (
        stations,
        values[: len(stations)],
        {"x": axis, "y": axis},
        values[len(stations) :].mean(0),
    )
