"""Packages that are installed only on request."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, path: Any) -> Any:
    """The module that ``path`` needs, or an error that names the extra which brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'{path} needs {module.partition(".")[0]}; install the "{extra}" extra: '
            f'pip install "gpdask[{extra}]"'
        ) from None
