"""Unpack LZF, the compression of PCD files."""

import numpy as np

from gpdask.backend.jit import compiler

#: The most bytes that one packed byte can stand for.
_GREATEST_RATIO = 88


@compiler()
def _unpack(packed: np.ndarray, out: np.ndarray) -> int:
    """The number of bytes written, or -1 if a run reaches beyond either array."""
    at = done = np.int64(0)
    while at < len(packed):
        control, at = np.int64(packed[at]), at + 1
        if control < 32:  # so many bytes and one follow as they are
            length = control + 1
            if at + length > len(packed) or done + length > len(out):
                return -1
            for i in range(length):
                out[done + i] = packed[at + i]
            at += length
        else:  # a repeat of earlier bytes: three bits of its length, and five of its distance
            length, long = (control >> 5) + 2, control >> 5 == 7
            if at + long >= len(packed):
                return -1
            if long:
                length, at = length + np.int64(packed[at]), at + 1
            start, at = done - 1 - ((control & 31) << 8) - np.int64(packed[at]), at + 1
            if start < 0 or done + length > len(out):
                return -1
            for i in range(length):  # it may overlap what it writes
                out[done + i] = out[start + i]
        done += length
    return int(done)


def decompress(packed: bytes, size: int) -> np.ndarray:
    """The ``size`` bytes that ``packed`` stands for."""
    out = np.empty(min(size, _GREATEST_RATIO * len(packed)), np.uint8)
    if _unpack(np.frombuffer(packed, np.uint8), out) != size:
        raise ValueError(f"its points do not unpack to {size:,} bytes")
    return out
