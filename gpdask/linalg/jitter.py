"""The least addition to a diagonal that lets a covariance matrix be factored."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

#: Jitter to try in turn, as shares of the prior variance. More would be a different model.
JITTERS = (0.0, *(10.0**power for power in range(-14, -5)))


class NotPositiveDefinite(np.linalg.LinAlgError):
    """No permitted jitter makes the covariance matrix positive definite."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or f"the covariance matrix is not positive definite, even with a jitter of "
            f"{JITTERS[-1]:g} of its variance; add a Nugget or noise=, and check that the kernel "
            "is valid in this many dimensions"
        )


Result = TypeVar("Result")


def least_jitter(
    attempt: Callable[[float], Result | None], shares: Sequence[float] = JITTERS
) -> tuple[Result, float]:
    """Try each jitter in turn, and return the first result with the share that gave it.

    ``attempt`` takes the jitter as a share of the prior variance, and returns None if the matrix
    is still not positive definite. When every share fails, `NotPositiveDefinite` is raised.
    """
    for share in shares:
        if (result := attempt(share)) is not None:
            return result, share
    raise NotPositiveDefinite()
