"""The state of a training run in one ``.npz`` file, which is replaced atomically."""

import json
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from gpdask.pinn.training import Training

VERSION = 1
_PLAIN = ("step", "end", "evaluations", "outcome", "weights", "history", "least", "idle", "moves")


def write(path: Path, identity: str, training: "Training", added: np.ndarray) -> None:
    """Store ``training`` and the readings that were ``added`` to it."""
    tensors = {
        "parameters": training.parameters,
        "pairs": training.lbfgs.pairs,
        "moments": training.moments,
    }
    record = {name: getattr(training, name) for name in _PLAIN}
    record |= {"version": VERSION, "identity": identity, "count": training.lbfgs.count}
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["products"] = training.lbfgs.products
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        np.savez(file, record=json.dumps(record), points=training.points, added=added, **arrays)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read(path: Path, identity: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `write` stored, if it is of the run that ``identity`` stands for."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(str(arrays.pop("record")))
        version, stored_identity = record["version"], record["identity"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged or is no checkpoint ({error}); delete it, or choose another name"
        ) from None
    if version > VERSION:
        raise ValueError(f"{path} was written by a newer gpdask; upgrade to resume from it")
    if stored_identity != identity:
        raise ValueError(
            f"{path} is the checkpoint of a run with other readings, physics or settings; delete "
            "it to start again, or choose another name"
        )
    return record, arrays


def restore(training: "Training", record: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Put ``training`` back where `write` found it."""
    tensor = training.loss.tensor
    training.move(arrays["points"])
    for name in _PLAIN:
        setattr(training, name, record[name])
    training.parameters.copy_(tensor(arrays["parameters"]))
    training.lbfgs.pairs.copy_(tensor(arrays["pairs"]))
    training.lbfgs.products[:] = arrays["products"]
    training.lbfgs.count = record["count"]
    training.moments.copy_(tensor(arrays["moments"]))
