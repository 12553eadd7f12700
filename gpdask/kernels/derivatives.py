"""The derivatives of any kernel by its parameters: the chain rule over sums and products.

One rule serves both modes. With a weight of 1 the derivatives are the rows of a Jacobian, as
Fisher scoring needs. With a weight for each pair, their sums are a gradient.
"""

import operator
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import Kernel, Linearised, Product, Sum
from gpdask.kernels.geometry import Pairs
from gpdask.kernels.parameters import parameters


def linearise(
    kernel: Kernel, pairs: Pairs, constants: Mapping[Kernel, Linearised] | None = None
) -> Linearised:
    """Evaluate ``kernel`` on ``pairs``, keeping what its derivatives need.

    ``constants`` holds the result of `constant` for any leaves that a fit leaves alone.
    """
    if not isinstance(kernel, Sum | Product):
        return (constants or {}).get(kernel) or kernel._linearise(pairs)
    parts = [linearise(part, pairs, constants) for part in kernel.parts]
    multiplied = isinstance(kernel, Product)

    def derivatives(weight: Array) -> Iterator[Array]:
        for i, part in enumerate(parts):
            others = (other.values for j, other in enumerate(parts) if multiplied and j != i)
            yield from part.derivatives(reduce(operator.mul, others, weight))

    combine = operator.mul if multiplied else operator.add
    return Linearised(reduce(combine, (part.values for part in parts)), derivatives)


def constant(kernel: Kernel, pairs: Pairs) -> Linearised:
    """The values of a kernel whose derivatives are not wanted, and so are given as zero."""
    zeros = np.zeros(len(parameters(kernel)))
    return Linearised(kernel._evaluate(pairs), lambda weight: zeros)
