"""Newton's step for a model with many variables and a sparse Jacobian, such as a field on a grid.

Cholesky's factor would fill in, at a cost of dim³ for each segment. Conjugate gradients need only
products with the Hessian, which are sparse. They are preconditioned by the action of a linear model
whose Jacobian is the mean along the path, since its normal modes are independent.

This only saves time, a factor of four on the Allen-Cahn equation of benchmarks/paths.py.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpttrf, dpttrs

from rarepath._types import Array
from rarepath.models.mechanics import apply

_SOLVED = 1e-4  # of the squared force: the step then gains nearly all that Newton's would
_MOST_ITERATIONS = 300  # even an unfinished iteration gives a step that goes down
_SAMPLES = 8  # segments over which the Jacobian is averaged


class SparseHessian:
    """The second derivative of a polygon's action, as an operator on displacements."""

    def __init__(self, polygon: Any) -> None:
        self._polygon, self._h = polygon, polygon.h[:, None]
        state = polygon.middle, polygon.momentum, polygon.when
        self._shear = polygon.mechanics.sparse_part("shear", *state)
        self._curvature = polygon.mechanics.sparse_part("curvature", *state)
        self._transposed = self._shear.T
        n, count = polygon.x.shape[1], len(polygon.h)
        stiffness, mass = np.zeros((2, n, n))
        for k in (count * (np.arange(_SAMPLES) + 0.5) / _SAMPLES).astype(int):
            slope = self._shear[k * n : (k + 1) * n, k * n : (k + 1) * n]
            stiffness += slope.T @ (polygon.metric[k] @ slope) / _SAMPLES
            mass += polygon.metric[k] / _SAMPLES
        self._rates2, self._modes = eigh(np.nan_to_num(stiffness), mass)

    def _times(self, step: Array, damping: float, newton: bool) -> Array:
        """The matrix of ``Polygon.solver`` times a displacement."""
        polygon, h, bending = self._polygon, self._h, 1 if newton else (1 + damping) ** -2
        stretch, shift = step[1:] - step[:-1], (step[1:] + step[:-1]) / 2
        mismatch = stretch - h * (self._shear @ shift.ravel()).reshape(shift.shape)
        push = apply(polygon.metric, mismatch) / h
        side = -bending * h * (self._curvature @ shift.ravel()).reshape(shift.shape)
        if newton:
            push, side = polygon.retimed(push, side, shift)
        side -= h * (self._transposed @ push.ravel()).reshape(shift.shape)
        if damping:
            push += damping * apply(polygon.metric, stretch) / h
        total = np.zeros_like(step)
        total[:-1] = side / 2 - push
        total[1:] += side / 2 + push
        return total

    def solver(self, damping: float, newton: bool) -> Callable[[Array], Array | None]:
        """From a force to its step, or to ``None`` if the action is found to curve down."""
        polygon, h = self._polygon, self._polygon.h
        spring, mass = (1 + damping) / h, np.outer(np.abs(self._rates2), h / 4)
        diagonal, beside = mass + spring, mass - spring
        diagonal[:, :-1] += diagonal[:, 1:].copy()
        beside = np.roll(beside, -1, axis=1)
        beside[:, -1] = 0
        if polygon.target is None or not polygon.target.slides:
            beside[:, -2] = 0
        factors = dpttrf(diagonal.ravel(), beside.ravel()[:-1])[:2]

        def preconditioned(force: Array) -> Array:
            step, modal = np.zeros_like(force), self._modes.T @ force[1:].T
            step[1:] = dpttrs(*factors, modal.ravel())[0].reshape(modal.shape).T @ self._modes.T
            return polygon.free_step(step)

        def solve(force: Array) -> Array | None:
            step, left = np.zeros_like(force), polygon.free_force(force)
            direction = preconditioned(left)
            size = first = np.vdot(left, direction)
            for _ in range(_MOST_ITERATIONS):
                if size <= _SOLVED * first:
                    break
                product = self._times(direction, damping, newton)
                curvature = np.vdot(direction, product)
                if not curvature > 0:
                    return None
                step += size / curvature * direction
                left -= size / curvature * polygon.free_force(product)
                nudge, before = preconditioned(left), size
                size = np.vdot(left, nudge)
                direction = nudge + size / before * direction
            return step

        return solve
