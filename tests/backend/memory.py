"""The device memory that each task of a job adds, on the stand-in."""

from collections import defaultdict

import dask
from dask.callbacks import Callback
from dask.utils import key_split

from gpdask.backend import get_backend
from tests.backend import strict_cupy
from tests.backend.strict_cupy import Memory


def task_peaks(job, card, threads, kernels=True):
    """Each kind of task's peak as a share of its budget, on a ``card`` of so many bytes.

    The job is planned for the ``threads``, but its tasks run in turn. What is done between tasks
    counts as one more kind.
    """
    peaks, start = defaultdict(float), [0]

    def close(name):
        peaks[name] = max(peaks[name], (Memory.peak - start[0]) / budget)
        start[0] = Memory.peak = Memory.used

    watch = Callback(
        pretask=lambda *_: close("between tasks"), posttask=lambda key, *_: close(key_split(key))
    )
    settings = dask.config.set(num_workers=threads, scheduler="sync")
    with settings, strict_cupy.installed(kernels, free=int(card) - (1 << 30)), watch:
        budget, Memory.watched = get_backend("cuda").task_memory, True
        start[0] = Memory.peak = Memory.used
        try:
            job("cuda")
            close("between tasks")
        finally:
            Memory.watched = False
    return dict(peaks)
