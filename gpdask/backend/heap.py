"""Keep glibc from returning every cache-sized temporary to the operating system.

If it does, each temporary is paged in afresh, and a kernel takes up to five times as long.
"""

import ctypes
import os
import platform
from functools import cache

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SET_BY_DASK = "65536"


@cache
def keep_small_blocks() -> None:
    """Let the heap keep a few tens of megabytes. Tiles are still released at once on workers."""
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == _SET_BY_DASK
        and platform.libc_ver()[0] == "glibc"
    ):
        # Dask's setting for its workers also stops glibc from adapting, so limits are set by hand.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 32 << 20)
    else:
        np.empty(16 << 20, dtype=np.uint8)  # glibc raises its own limits on freeing a large block


def release_free_blocks() -> None:
    """Return what the heap keeps. After many tasks, that of each thread may be hundreds of MB."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
