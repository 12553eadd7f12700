"""`load`: the model that a ``save`` method stored."""

from operator import attrgetter
from typing import Any

import gpdask
from gpdask.storage import archive
from gpdask.storage.locate import locate

#: The estimator for each kind of saved model. Only the one that is wanted gets imported.
_ESTIMATORS = {
    "cokriging": "CoKriging",
    "indicator": "IndicatorKriging",
    "kriging": "Kriging",
    "kronecker": "KroneckerInversion",
    "linear": "LinearInversion",
    "pinn": "pinn.PINN",
    "sources": "PointSources",
}


def load(path: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open what the ``save`` of any estimator stored, on the machines at hand.

    Nothing is fitted again, and no code from the file is run.

    Parameters
    ----------
    path : str, Path or Zarr store
        A folder or a URL.
    storage_options : dict, optional
        For a URL, as in pandas.

    Raises
    ------
    ValueError
        If the file is damaged, or comes from a newer gpdask.
    """
    kind, record = archive.read(path := locate(path, storage_options))
    if kind not in _ESTIMATORS:
        raise ValueError(f"{path} holds a model of the kind {kind!r}; it needs a newer gpdask")
    return attrgetter(_ESTIMATORS[kind])(gpdask)._restore(record)
