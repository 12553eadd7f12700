"""Numba's compiler, with its cache wherever there is a place for one."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit

from gpdask.notices import logger


@cache
def _tell_once() -> None:
    logger.warning(
        "neither the install nor the home folder can be written, so each process compiles its "
        "loops again; set NUMBA_CACHE_DIR to a folder that can"
    )


def compiler(*fastmath: str, **options: Any) -> Callable[[Any], Any]:
    """A decorator. The loop lets go of the GIL, and may fuse a product with a sum."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", *fastmath}}

    def compile_it(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            # A shared temporary folder would let other users plant code.
            _tell_once()
            return njit(**options)(function)

    return compile_it
