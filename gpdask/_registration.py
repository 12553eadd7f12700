"""Adds ``.gpdask`` to DataArrays as soon as xarray is imported, without importing it here.

Importing xarray takes longer than ``gpdask --help`` may.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _accessor(array: Any) -> Any:
    from gpdask.accessor import GpdaskAccessor

    return GpdaskAccessor(array)


class _Watcher:
    """A finder that lets the others load xarray, and then registers the accessor."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def load(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == "xarray":  # one loader may serve many modules
                    _register(module)

            spec.loader.exec_module = load  # type: ignore[method-assign]
        return spec


def _register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "gpdask"):
        xarray.register_dataarray_accessor("gpdask")(_accessor)


def register_accessor() -> None:
    """Register now if xarray is loaded, and otherwise when it is."""
    if "xarray" in sys.modules:
        _register(importlib.import_module("xarray"))
    else:
        sys.meta_path.insert(0, _Watcher())
