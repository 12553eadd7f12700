"""Reading a long table."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import difference, race, versus


def ours(path):
    from gpdask import read_table

    yield
    yield read_table(path, ["x", "y", "dose"]).sum().to_numpy()


def pandas(path):
    yield
    yield pd.read_csv(path).sum().to_numpy()


def reading():
    """a CSV file of three columns"""
    values = np.random.default_rng(0).uniform(0, 1e5, (100_000, 3)).round(3)
    block = pd.DataFrame(values).to_csv(index=False, header=False)
    with tempfile.TemporaryDirectory() as folder:
        for copies in (10, 100):
            (path := Path(folder, "table.csv")).write_text("x,y,dose\n" + block * copies)
            own, peer = race((ours, path), (pandas, path))
            yield (
                f"{copies * len(values):,} rows: {versus(own, peer, 'pandas')}; adds "
                f"{own.growth:.2f} GB; differ by {difference(own.answer / peer.answer, 1, 1e-12)}"
            )
