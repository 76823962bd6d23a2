"""The wells of a model: its stable fixed points, each with the size of its usual fluctuations.

No box is needed, and a jump process's states are in counts.
"""

import contextlib
from typing import Any, NamedTuple, cast

import numpy as np
import sympy

from rarepath import _checks
from rarepath._types import Array
from rarepath.flow.equilibria import FixedPoint, fixed_points
from rarepath.flow.local import stationary_covariance
from rarepath.models.base import Model
from rarepath.models.conserved import is_closed
from rarepath.models.jump import JumpProcess, count_rates, lattice, mean_field, without_size
from rarepath.models.numeric import Evaluator, drift_and_slope
from rarepath.models.sde import SDE

_REACHES = 2, 30, 1000  # how far the search goes beyond the states shown, in their own extent
_SAME = 1e-5  # of that extent; two searches that end this close have found the same point


class Well(NamedTuple):
    """A stable state, and each variable's deviation about it."""

    x: Array
    spread: Array

    def depth(self, model: Model) -> sympy.Expr:
        """A formula that is 1 at the middle, and positive in a core that paths often visit."""
        return 1 - self._squared_distance(np.array(model.symbols))

    def holds(self, x: Array) -> Array:
        """Whether states are within the usual fluctuations."""
        return self._squared_distance(x) < 9

    def _squared_distance(self, x: Array) -> Any:
        """From the middle, in radii of the core, for states or for the variables' symbols."""
        return (((x - self.x) / self.spread) ** 2).mean(axis=-1) / min(1, len(self.x) / 4)


class Linearised:
    """A model's noise-free ``flow``, its Jacobian ``slope`` and its noise, all in counts."""

    def __init__(self, model: Model) -> None:
        self.model = model = without_size(model) if isinstance(model, JumpProcess) else model
        self.flow, self.slope = drift_and_slope(model, mean_field(model))

    def noise(self, x: Array) -> Array:
        """The covariance that the noise adds in unit time."""
        if isinstance(self.model, JumpProcess):
            return self.model.changes.T * count_rates(self.model)(x) @ self.model.changes
        return cast(SDE, self.model).D * Evaluator(self.model, cast(SDE, self.model).diffusion)(x)

    def spread(self, x: Array, damping: float = 1e-9) -> Array | None:
        """The standard deviations about x; ``None`` if it is unstable, or if there is no noise.

        ``damping`` is added to each rate of decay, as a part of the fastest. A little stands in
        for the zero eigenvalue of a conserved total.
        """
        slope, noise = np.nan_to_num(self.slope(x), posinf=0, neginf=0), self.noise(x)
        if isinstance(self.model, JumpProcess):
            # A species that has died out cannot return, however well it would do.
            alive = (x > 0) | (noise.diagonal() > 0)
            slope = slope * np.outer(alive, alive)
        slope = slope - damping * np.abs(np.linalg.eigvals(slope)).max() * np.eye(len(x))
        if not (np.abs(noise).max() > 0 > np.linalg.eigvals(slope).real.max()):
            return None
        return np.sqrt(np.abs(stationary_covariance(slope, noise).diagonal()))


@np.errstate(all="ignore")
def survey(
    model: Model, states: Array, box: Array | None = None
) -> tuple[list[FixedPoint], list[Well]]:
    """The fixed points and the wells in a box, or far round some states, with the nearest first.

    The first state fixes any conserved totals.
    """
    low, high, x0 = states.min(axis=0), states.max(axis=0), states[0]
    width = np.where(high > low, high - low, np.abs(high) + 1)
    jumps = isinstance(model, JumpProcess)
    boxes = [np.c_[low - reach * width, high + reach * width] for reach in _REACHES]
    local, points, wells = Linearised(model), list[FixedPoint](), []
    search: dict = {"starts": 16 + 600 // model.dim, "x0": x0 if is_closed(model) else None}
    for bounds in boxes if box is None else [box]:
        with _checks.holding(), contextlib.suppress(ValueError):  # as when they are not isolated
            found = fixed_points(local.model, bounds.clip(0) if jumps else bounds, **search)
            known = np.reshape([point.x for point in points], (-1, model.dim))
            points += [p for p in found if (np.abs(known - p.x) > _SAME * width).any(axis=1).all()]
    points.sort(key=lambda point: np.round(np.linalg.norm((point.x - x0) / width), 6))
    for point in points:
        if point.kind != "degenerate" and (spread := local.spread(point.x)) is not None:
            spread = np.maximum(spread, 0.3 / model.dim**0.5 if jumps else 1e-3 * width)
            wells.append(Well(_reachable(model, point.x, x0), spread))
    return points, wells


def _reachable(model: Model, x: Array, x0: Array) -> Array:
    """For a jump process, the nearest counts that have the totals and parities of x0."""
    if not isinstance(model, JumpProcess):
        return x
    free, basis, _ = lattice(model)
    return x0 + np.rint((x - x0)[free] / basis[range(len(free)), free]) @ basis
