"""Numba's compiler, which runs only for a loop that is neither precompiled nor in its cache."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba import njit

from gpdask.backend import precompiled
from gpdask.notices import logger

#: The loops to compile when the package is built, each with the types of its arguments.
AHEAD_OF_TIME: list[tuple[Any, tuple[Any, ...]]] = []


@cache
def _tell_once(cause: str) -> None:
    logger.warning(
        "%s, so each process compiles its loops again; set NUMBA_CACHE_DIR to a folder that can be "
        "written",
        cause,
    )


class _PrecompiledFirst:
    """Takes the place of a loop's cache, and asks that cache only for what the install lacks."""

    def __init__(self, function: Any, fallback: Any) -> None:
        self._function, self._fallback = function, fallback

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fallback, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled loop, or None if Numba has to compile it."""
        if (result := precompiled.load(self._function, signature, context)) is not None:
            return result
        if self._fallback.cache_path is None:
            _tell_once("neither the install nor the home folder can be written")
        try:
            return self._fallback.load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a full disk may have cut it short
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep the compiled loop for later processes, if the cache has room."""
        try:
            self._fallback.save_overload(signature, result)
        except (OSError, EOFError, pickle.UnpicklingError):
            _tell_once("the cache of compiled loops is full or damaged")


def compiler(*fastmath: str, **options: Any) -> Callable[[Any], Any]:
    """A decorator. The loop lets go of the GIL, and may fuse a product with a sum."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", *fastmath}}
    options["no_cfunc_wrapper"] = True  # no loop is called from C, and a wrapper is slow to compile

    def compile_it(function: Any) -> Any:
        loop = njit(**options)(function)
        if loop is not function:  # it is under NUMBA_DISABLE_JIT
            # With no folder there is no cache. A shared one would let other users plant code.
            with suppress(RuntimeError):
                loop.enable_caching()
            loop._cache = _PrecompiledFirst(function, loop._cache)
        return loop

    return compile_it


def inner(*fastmath: str) -> Callable[[Any], Any]:
    """`compiler` for a loop that only other loops call, and that makes no arrays.

    Counting references to its arguments would take longer than a short row does.
    """
    return compiler(*fastmath, _nrt=False, no_cpython_wrapper=True)


def ahead_of_time(*argument_types: Any) -> Callable[[Any], Any]:
    """Mark a `compiler`'s loop to be compiled for these Numba types when the package is built."""

    def register(loop: Any) -> Any:
        AHEAD_OF_TIME.append((loop, argument_types))
        return loop

    return register
