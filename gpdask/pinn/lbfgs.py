"""L-BFGS that takes one step at a time, and keeps its memory when the collocation points move.

PyTorch's L-BFGS pairs gradients across calls, which a change of points corrupts, and its two-loop
recursion costs as much as a small network. This uses the compact form (Byrd, Nocedal and Schnabel).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtrs
from torch import Tensor

MEMORY = 100

#: The loss and its gradient at some parameters.
Objective = Callable[[Tensor], tuple[float, Tensor]]
#: New parameters with their loss and gradient, if any were found.
Step = tuple[Tensor, float, Tensor] | None


def line_search(
    objective: Objective, parameters: Tensor, loss: float, gradient: Tensor, direction: Tensor
) -> tuple[float, tuple[Tensor, float, Tensor]] | None:
    """Backtrack along ``direction`` until Armijo's condition holds.

    Return the step length with the new parameters, loss and gradient, or None if it never does.
    """
    slope, length = float(direction @ gradient), 1.0
    for _ in range(12 if slope < 0 else 0):
        trial = parameters + length * direction
        new_loss, new_gradient = objective(trial)
        if new_loss <= loss + 1e-4 * length * slope and math.isfinite(new_gradient.sum()):
            return length, (trial, new_loss, new_gradient)
        # To the minimum of the parabola through both ends, within limits.
        excess = new_loss - loss - length * slope
        length *= min(max(-slope * length / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
    return None


class Lbfgs:
    """The optimiser. A ring holds the last `MEMORY` steps ``S`` and gradient changes ``Y``."""

    name = "lbfgs"

    def __init__(self, like: Tensor) -> None:
        self.pairs = like.new_zeros((2, MEMORY, len(like)))
        #: ``S Yᵀ`` and ``Y Yᵀ``, oldest first.
        self.products = np.zeros((2, MEMORY, MEMORY))
        self.count = 0

    def _direction(self, gradient: Tensor) -> Tensor:
        if not self.count:
            return -gradient * min(1.0, 1e-2 / max(float(gradient.norm()), 1e-30))
        order = self._order()
        sy, yy = self.products[:, : len(order), : len(order)]
        gamma = sy[-1, -1] / yy[-1, -1]
        sg, yg = self._dots(gradient, order)
        a = dtrtrs(sy, sg)[0]
        b = dtrtrs(sy, sy.diagonal() * a + gamma * (yy @ a - yg), trans=1)[0]
        mix = np.zeros((2, MEMORY))
        mix[:, order] = -b, gamma * a
        rows = self.pairs.flatten(0, 1)
        return gradient.addmv(rows.T, gradient.new_tensor(mix.ravel()), beta=-gamma)

    def _order(self) -> np.ndarray:
        return np.arange(max(self.count - MEMORY, 0), self.count) % MEMORY

    def _dots(self, vector: Tensor, order: np.ndarray) -> np.ndarray:
        dots = self.pairs.flatten(0, 1).mv(vector).cpu().numpy()
        return np.asarray(dots.reshape(2, -1)[:, order], dtype=float)

    def _remember(self, step: Tensor, change: Tensor) -> None:
        size = float(change.norm())
        if not float(step @ change) > 1e-7 * float(step.norm()) * size:
            return  # no positive curvature along this step
        slot = self.count % MEMORY
        self.pairs[0, slot], self.pairs[1, slot] = step / size, change / size
        if self.count >= MEMORY:
            self.products[:, :-1, :-1] = self.products[:, 1:, 1:]
        self.count += 1
        dots = self._dots(self.pairs[1, slot], order := self._order())
        last = len(order) - 1
        self.products[:, : last + 1, last], self.products[1, last, : last + 1] = dots, dots[1]

    def step(self, objective: Objective, parameters: Tensor, loss: float, gradient: Tensor) -> Step:
        """Take a step: return the new parameters, loss and gradient, or None if none is lower."""
        if accepted := line_search(
            objective, parameters, loss, gradient, self._direction(gradient)
        ):
            self._remember(accepted[1][0] - parameters, accepted[1][2] - gradient)
            return accepted[1]
        if not self.count:
            return None
        self.count = 0
        return self.step(objective, parameters, loss, gradient)

    def pause(self) -> None:
        """Do nothing: unlike BFGS, this has nothing pending outside its `state`."""

    def state(self) -> dict[str, np.ndarray]:
        """The arrays that `restore` needs."""
        return {"pairs": self.pairs.cpu().numpy().copy(), "products": self.products.copy()}

    def restore(self, count: int, arrays: dict[str, np.ndarray]) -> None:
        """Resume from the arrays of `state`, after ``count`` updates."""
        if "pairs" in arrays:
            self.pairs.copy_(self.pairs.new_tensor(arrays["pairs"]))
            self.products[:], self.count = arrays["products"], count
