"""A curve that winds many times round its attractor, and must keep its turns.

A particle with little friction needs this, as do an epidemic with slow turnover and any limit
cycle. Its laps may be long and thin, and then they are smooth only in time.

Test: ``idle_laps`` in tests/test_mechanisms.py.
"""

from functools import cached_property

import numpy as np

from rarepath._types import Array
from rarepath.flow.curves import resample
from rarepath.models.mechanics import dot
from rarepath.paths._relax.curve import Curve
from rarepath.paths._relax.polygon import Polygon

_POINTS_IN_A_RADIAN = 2.5
_THINNEST = 1e-3  # a variable that swings less than this, beside another, takes no part in a lap
_IDLE = 1e-5  # the first laps are idle while all that they add is this small a part of the action


class Spiral(Curve):
    """A ``Curve`` that is spaced in time, and whose level is so low that the turns keep theirs."""

    clock, trust, first_level, rounding = 1.0, 10.0, 1e-12, 1e-16
    knots = Polygon.knots  # which are the times
    leeway = 0.3  # it is still gaining laps on its first meshes
    # The laps can swell together at little cost, so slight damping matters, and frozen times are
    # stiff. One that needs heavy damping is better relaxed in real time.
    slight_damping, exact_damping, most_damping = 1e-7, 1e-2, 1.0

    def level_for(self, polygon: Polygon, segments: int) -> float:
        # New points would be spent on ever smaller laps, which are worth 1e-10 of the action.
        return super().level_for(polygon, min(segments, 256))

    @property
    def fewest(self) -> float:
        return float(_POINTS_IN_A_RADIAN * self.turns.sum())

    def mesh_errors(self, segments: int) -> tuple[float, float]:
        # What counts is the number of points in a lap.
        turn = self.turning * len(self.h) / segments
        return max(10 / segments**4, turn**4 / 10), self.turning**2 / 10

    @cached_property
    def _hessian(self) -> Array:
        # The idle laps add next to nothing, but their action can curve down. That would call for
        # damping, which holds back every lap. So they get the Hessian of frozen times, which never
        # does, and the laps that matter take Newton's whole step.
        idle = np.cumsum(np.abs(dot(self.momentum, self.move))) < _IDLE * self.action
        return np.where(idle[:, None, None], self._second[0], super()._hessian)

    def _interpolated(self, places: Array, cubic: bool) -> Array:
        if not self.mechanics.jumps:
            return super()._interpolated(places, cubic)
        # A cubic in √x cannot overshoot zero.
        return self._above_zero(resample(self.t, np.sqrt(self.x), places, cubic) ** 2)

    def _duals(self, unit: Array) -> Array:
        # At the tip of a long thin lap, a plane is across it only in round units.
        swing = (self.move**2 / self.h[:, None]).sum(axis=0) / self.unit**2
        dual = unit / (swing + _THINNEST**2 * swing.max()) / self.unit**2
        return dual / dot(dual, unit)[:, None]
