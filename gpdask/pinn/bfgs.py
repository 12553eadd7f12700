"""Self-scaled Broyden steps (Al-Baali), which keep the whole inverse Hessian ``H``.

A network's loss has curvatures of many orders, which L-BFGS's hundred pairs cannot hold. With a
step ``s`` that changed the gradient by ``y``, and ``v = s / sᵀy - Hy / yᵀHy``::

    H ← (H - Hy yᵀH / yᵀHy + φ yᵀHy v vᵀ) / τ + s sᵀ / sᵀy
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from gpdask.pinn.lbfgs import Objective, Step, line_search

#: With more parameters, ``H`` costs more than the network does.
MOST_PARAMETERS = 6000
#: Updates wait as thin factors until there are this many rows, since each write of ``H`` is slow.
_PENDING_ROWS = 32


def _scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """``τ`` and ``φ``, from ``b = sᵀH⁻¹s / sᵀy`` and ``h = yᵀHy / sᵀy``."""
    a = max(b * h - 1, 1e-12)
    least = min(1.0, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((least - 1) / a, min(1 / max(least, 1e-12), (1 - b) / b))
    sigma, most = max(1 + a * theta, 1e-12), min(1.0, 1 / b)
    root = sigma ** (-1 / max(size - 1, 1))
    tau = most * min(root, 1 / theta) if theta > 0 else min(most * root, sigma)
    return tau, (1 - theta) / sigma


class Bfgs:
    """The optimiser. It holds ``H = scale · (matrix + leftᵀ right)``, in double precision."""

    name = "bfgs"

    def __init__(self, like: Tensor) -> None:
        self._matrix = like.double().new_zeros((len(like), len(like)))
        self._left, self._right = self._matrix.new_zeros((2, _PENDING_ROWS, len(like)))
        self.reset()

    def reset(self) -> None:
        """Reset ``H`` to the identity."""
        self._matrix.zero_().fill_diagonal_(1)
        self._scale, self._rows, self.count = 1.0, 0, 0
        self._last: tuple[Tensor | None, Any] = None, None

    def _flush(self) -> None:
        """Add the pending low-rank updates to the matrix."""
        left, right = self._left[: self._rows], self._right[: self._rows]
        self._matrix.addmm_(left.T, right, beta=self._scale, alpha=self._scale)
        self._scale, self._rows = 1.0, 0

    def _times(self, vector: Tensor) -> Tensor:
        left, right = self._left[: self._rows], self._right[: self._rows]
        return self._scale * self._matrix.mv(vector).addmv_(left.T, right.mv(vector))

    def _remember(self, s: Tensor, y: Tensor, Hy: Tensor, sBs: float) -> None:
        """Update ``H`` for the step ``s`` and the change of gradient ``y``; ``B = H⁻¹``."""
        sy, yHy = float(s @ y), float(y @ Hy)
        if not (sy > 1e-7 * float(s.norm() * y.norm()) and yHy > 0):
            return  # no positive curvature along this step
        tau, phi = _scaling(sBs / sy, yHy / sy, len(s)) if self.count else (yHy / sy, 1.0)
        mixed = -phi / sy
        core = s.new_tensor([[phi * yHy / sy**2 + tau / sy, mixed], [mixed, (phi - 1) / yHy]])
        rows = slice(self._rows, self._rows + 2)
        self._left[rows.start], self._left[rows.start + 1] = s, Hy
        self._right[rows] = core @ self._left[rows] / self._scale
        self._scale, self._rows, self.count = self._scale / tau, rows.stop, self.count + 1
        gradient, before = self._last
        assert gradient is not None
        change = self._left[rows].T @ (core @ self._left[rows].mv(gradient.double()))
        self._last = gradient, (before + change) / tau
        if self._rows == _PENDING_ROWS:
            self._flush()

    def step(self, objective: Objective, parameters: Tensor, loss: float, gradient: Tensor) -> Step:
        """Take a step: return the new parameters, loss and gradient, or None if none is lower."""
        g = gradient.double()
        Hg = self._last[1] if self._last[0] is gradient else self._times(g)
        first = 1.0 if self.count else min(1.0, 1e-2 / max(float(g.norm()), 1e-30))
        accepted = line_search(
            objective, parameters, loss, gradient, (-first * Hg).to(gradient.dtype)
        )
        if accepted is None:
            if not self.count:
                return None
            self.reset()
            return self.step(objective, parameters, loss, gradient)
        length, new = first * accepted[0], accepted[1][2].double()
        self._last = accepted[1][2], self._times(new)
        self._remember(-length * Hg, new - g, self._last[1] - Hg, length**2 * float(g @ Hg))
        return accepted[1]

    def pause(self) -> None:
        """Flush all but ``H``, so that continuing and resuming from a checkpoint agree."""
        self._flush()
        self._last = None, None

    def state(self) -> dict[str, np.ndarray]:
        """The arrays that `restore` needs. Call `pause` first."""
        return {"inverse": self._matrix.cpu().numpy().copy()} if self.count else {}

    def restore(self, count: int, arrays: dict[str, np.ndarray]) -> None:
        """Resume from the arrays of `state`, after ``count`` updates."""
        if "inverse" in arrays:
            self._matrix.copy_(self._matrix.new_tensor(arrays["inverse"]))
            self.count = count
