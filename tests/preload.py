"""What the tests' workers would each import. They are forked from a process that has done it."""

import gc
import importlib
from contextlib import suppress

gc.disable()
for name in (
    "distributed",
    "gpdask.cli.krige",
    "gpdask.cli.ground",
    "gpdask.pinn",
    "zarr",
    "torch",
):
    with suppress(ImportError):
        importlib.import_module(name)
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()
gc.enable()
