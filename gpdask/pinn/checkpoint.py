"""The states of a fit's networks in one ``.npz`` file, which is replaced atomically."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpdask.storage.files import atomically, check_destination

VERSION = 2


class TrainingState(NamedTuple):
    """All that has changed since a network began to train: JSON values, and arrays."""

    record: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Checkpoint(NamedTuple):
    """The contents of a checkpoint. ``identity`` is a digest of the problem and settings."""

    version: int
    identity: str
    states: Sequence[TrainingState]
    #: The readings that were added to the running fit.
    added: np.ndarray


def write(path: Path, identity: str, states: Sequence[TrainingState], added: np.ndarray) -> None:
    """Write the state of each network, and the readings ``added`` during the fit."""
    record = {
        "version": VERSION,
        "identity": identity,
        "members": [state.record for state in states],
    }
    arrays: dict[str, Any] = {
        f"{at}.{name}": array
        for at, state in enumerate(states)
        for name, array in state.arrays.items()
    }
    with atomically(path, overwrite=True) as draft, draft.open("wb") as file:
        np.savez(file, record=json.dumps(record), added=added, **arrays)


def read(path: Path) -> Checkpoint | None:
    """Read a checkpoint, or return None if there is none yet."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
    check_destination(path, (), overwrite=True)
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(str(arrays.pop("record")))
        if (version := record["version"]) <= VERSION:
            added, states = arrays.pop("added"), [TrainingState(record, arrays)]
            if version > 1:
                states = [TrainingState(member, {}) for member in record["members"]]
                for name, array in arrays.items():
                    at, short = name.split(".")
                    states[int(at)].arrays[short] = array
            return Checkpoint(version, record["identity"], states, added)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged or is no checkpoint ({error}); delete it, or choose another name"
        ) from None
    raise ValueError(f"{path} was written by a newer gpdask; upgrade to resume from it")


def check(path: Path, stored: Checkpoint, identity: str) -> None:
    """Raise if the checkpoint belongs to a fit with another ``identity``."""
    if stored.identity != identity:
        raise ValueError(
            f"{path} is the checkpoint of a run with other readings, physics or settings; delete "
            "it to start again, or choose another name"
        )
