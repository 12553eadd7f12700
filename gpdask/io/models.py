"""`load`: the model that a ``save`` method stored."""

from operator import attrgetter
from pathlib import Path
from typing import Any

import gpdask
from gpdask.storage import archive

#: The estimator for each kind of saved model. Only the one that is wanted gets imported.
_ESTIMATORS = {
    "cokriging": "CoKriging",
    "indicator": "IndicatorKriging",
    "kriging": "Kriging",
    "kronecker": "KroneckerInversion",
    "pinn": "pinn.PINN",
    "sources": "PointSources",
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
    if kind not in _ESTIMATORS:
        raise ValueError(f"{path} holds a model of the kind {kind!r}; it needs a newer gpdask")
    return attrgetter(_ESTIMATORS[kind])(gpdask)._restore(record)
