"""A warning for lazy results that xarray or Dask store in a folder which the workers lack.

Each worker would write its chunks to its own disk. Zarr reads a missing chunk as NaN, so
nothing else would tell of the loss.
"""

import os
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import dask.array as da
from dask.highlevelgraph import MaterializedLayer

from gpdask.notices import warn
from gpdask.runtime import scheduler


def _folders_being_stored() -> Iterator[str]:
    """The local Zarr arrays of a call of `dask.array.store` that is under way in this thread."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code is not getattr(da.store, "__code__", None):
        frame = frame.f_back
    targets = frame and frame.f_locals.get("targets")
    for target in targets if isinstance(targets, list | tuple) else ():
        if root := getattr(getattr(target, "store", None), "root", None):
            yield os.path.join(root, target.path)


class ResultLayer(MaterializedLayer):
    """The blocks of a lazy result. Dask has no hook for its being stored, but pickles it then."""

    def __reduce__(self) -> Any:
        folder = next(_folders_being_stored(), None)
        if folder is not None and (client := scheduler.active_client()) is not None:
            # The array's folder was made a moment ago, so a worker that has it shares it.
            answers = client.run(os.path.isdir, folder, on_error="return")
            if blind := sum(answer is False for answer in answers.values()):
                warn(
                    f"{blind} of {len(answers)} workers cannot see {os.path.dirname(folder)}, so "
                    "the chunks that they write there are lost; write the map "
                    "with gd.write_map, which brings them here"
                )
        return MaterializedLayer, (self.mapping, self.annotations, self.collection_annotations)
