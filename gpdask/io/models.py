"""`load`: the model that a ``save`` method stored."""

import importlib
from pathlib import Path
from typing import Any

from gpdask.storage import archive

_READERS = {
    "cokriging": "gpdask.cokriging.saving",
    "indicator": "gpdask.indicator.estimator",
    "kriging": "gpdask.kriging.saving",
    "kronecker": "gpdask.inverse.saving",
    "pinn": "gpdask.pinn.saving",
    "sources": "gpdask.sources.estimator",
}


def load(path: str | Path) -> Any:
    """Open what the ``save`` of any estimator stored, on the machines at hand.

    Nothing is fitted again, and no code from the file is run.

    Parameters
    ----------
    path : str or Path

    Raises
    ------
    ValueError
        If the file is damaged, or comes from a newer gpdask.
    """
    kind, record = archive.read(path)
    if kind not in _READERS:
        raise ValueError(f"{path} holds a model of the kind {kind!r}; it needs a newer gpdask")
    return importlib.import_module(_READERS[kind]).restore(record)
