"""The states of a fit's networks in one ``.npz`` file, which is replaced atomically."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpdask.storage.files import atomically

VERSION = 2


class State(NamedTuple):
    """All that has changed since a network began to train."""

    record: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Stored(NamedTuple):
    """What a checkpoint holds. ``identity`` is a digest of its problem and its settings."""

    version: int
    identity: str
    states: Sequence[State]
    #: The readings that were added to the running fit.
    added: np.ndarray


def write(path: Path, identity: str, states: Sequence[State], added: np.ndarray) -> None:
    """Store a state for each network."""
    record = {"version": VERSION, "identity": identity, "members": [own.record for own in states]}
    arrays: dict[str, Any] = {
        f"{at}.{name}": array for at, own in enumerate(states) for name, array in own.arrays.items()
    }
    with atomically(path) as draft, draft.open("wb") as file:
        np.savez(file, record=json.dumps(record), added=added, **arrays)


def read(path: Path) -> Stored | None:
    """What `write` stored, if it has."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(str(arrays.pop("record")))
        if (version := record["version"]) <= VERSION:
            added, states = arrays.pop("added"), [State(record, arrays)]
            if version > 1:
                states = [State(own, {}) for own in record["members"]]
                for name, array in arrays.items():
                    at, short = name.split(".")
                    states[int(at)].arrays[short] = array
            return Stored(version, record["identity"], states, added)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged or is no checkpoint ({error}); delete it, or choose another name"
        ) from None
    raise ValueError(f"{path} was written by a newer gpdask; upgrade to resume from it")


def check(path: Path, stored: Stored, identity: str) -> None:
    """Refuse that of another fit."""
    if stored.identity != identity:
        raise ValueError(
            f"{path} is the checkpoint of a run with other readings, physics or settings; delete "
            "it to start again, or choose another name"
        )
