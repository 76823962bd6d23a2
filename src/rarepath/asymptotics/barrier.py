"""The two ends of an escape: an attractor, and a saddle on the edge of its basin."""

from typing import NoReturn

import numpy as np

from rarepath import _checks
from rarepath._types import Array, Point
from rarepath.flow.equilibria import FixedPoint, classify
from rarepath.flow.falls import Flow, index
from rarepath.flow.local import polish, stationary_covariance
from rarepath.flow.symmetry import zero_modes
from rarepath.flow.wells import survey
from rarepath.models.base import Model
from rarepath.models.mechanics import Mechanics
from rarepath.models.numeric import Evaluator, drift_and_slope, has_full_rank
from rarepath.models.sde import SDE
from rarepath.paths.path import Path

_LIST_THEM = "rp.fixed_points(model, box) lists the fixed points and their kinds"


NEAR = 0.03  # a typed point may miss its fixed point by this share of the way from start to end
_KINK = 1e-2  # a jump in the Jacobian that is this large, beside its eigenvalues, is a kink
_ARRIVED = 1e-3  # the flow has reached a point when it is this close, beside the way that it came


class NoPrefactor(Exception):
    """No formula for the prefactor holds. The message completes "since ...".

    ``action`` is given if it is known already.
    """

    def __init__(self, reason: str, action: float | None = None) -> None:
        super().__init__(reason)
        self.action = action


def refuse_successive_barriers(model: Model, between: Array) -> NoReturn:
    """Barriers in a row do not add up, since the state settles after each of them."""
    raise ValueError(
        "Another stable state lies between start and end: the attractor at "
        f"{_checks.describe(model.variables, between.round(5) + 0)}. The time is set by the "
        "slowest stage, not by the sum of the barriers. Ask for one transition at a time, or use "
        f"{direct_methods(model)} for the whole"
    )


def single_stage_action(model: Model, path: Path) -> float:
    """The action of an optimal path, provided that it rests in no attractor on the way."""
    near = _ARRIVED * np.ptp(path.x, axis=0).max()
    for point in path.fixed_points:
        if point.kind == "stable" and np.abs(path.x[[0, -1]] - point.x).max(axis=1).min() >= near:
            refuse_successive_barriers(model, point.x)
    return path.action


def direct_methods(model: Model) -> str:
    """The functions that give this model's mean exit time without any approximation."""
    return "mean_exit_time or " * (model.dim <= 2) + "splitting_exit_time"


class Barrier:
    """An attractor and a saddle of an SDE, polished and checked, with the model's coefficients."""

    def __init__(self, model: SDE, start: Point, end: Point) -> None:
        self.model = model
        self.drift, self.slope = drift_and_slope(model)
        self.diffusion = Evaluator(model, model.diffusion)
        start = _checks.point("start", start, model.variables)
        end = _checks.point("end", end, model.variables)
        span = np.abs(end - start)
        if not span.any():
            raise ValueError("start and end are the same: give the attractor, and then the saddle")
        # A length for each variable. Where the two ends agree, the size of the noise suggests one.
        self.scale = np.where(span > 1e-12 * span.max(), span, span.max())
        noise = np.sqrt(np.abs(np.diag(self.diffusion(start))))
        if (noise > 0).all() and np.isfinite(noise).all():
            natural = noise * (span / noise).max()
            self.scale = np.where(span > 1e-6 * natural, span, natural)
        self._flow = Flow(Mechanics(model), np.linspace(start, end, 3), 1e-6)
        self._flow.unit, self._near = self.scale, NEAR * np.linalg.norm(span)
        self.attractor, self.saddle = self._polish("start", start), self._polish("end", end)
        if symmetry := zero_modes(self._flow.mechanics, self.attractor.x):
            raise ValueError(symmetry.message)
        self._check_kinds()
        if not self._joined(self.attractor.x, self.saddle.x):
            falls = self._flow.falls_from(self.saddle.x, self.attractor.x, _ARRIVED)
            wells = [self._name(fall.limit.x) for fall in falls if fall.limit]
            leads = f" It leads to the attractor at {wells[0]}." if wells else ""
            raise ValueError(
                f"The saddle at {self._name(self.saddle.x)} does not bound the basin of the "
                f"attractor at {self._name(self.attractor.x)}: the noise-free flow does not lead "
                f"from the one to the other.{leads} Take one barrier at a time, or use "
                f"{direct_methods(model)} for the whole; {_LIST_THEM}"
            )

    def require_linear_ends(self) -> None:
        """Every prefactor rests on a noisy linear system at each end."""
        for name, point in (("attractor", self.attractor), ("saddle", self.saddle)):
            where = f"the {name} at {self._name(point.x)}"
            if point.kind == "degenerate":
                raise NoPrefactor(f"{where} is degenerate: an eigenvalue has zero real part")
            steps = 1e-9 * np.diag(self.scale + np.abs(point.x))
            change = self.slope(point.x + steps) - self.slope(point.x - steps)
            change = np.abs(change * self.scale / self.scale[:, None]).max()
            if not change < _KINK * np.abs(point.eigenvalues).max():
                raise NoPrefactor(f"the drift has a kink at {where}")
            if not np.trace(self.diffusion(point.x)) > 0:
                raise NoPrefactor(f"the noise vanishes at {where}")

    def covariance_root(self) -> Array:
        """L such that D LLᵀ is the covariance of small fluctuations about the attractor."""
        x = self.attractor.x
        covariance = stationary_covariance(self.slope(x), self.diffusion(x))
        if not has_full_rank(covariance):
            raise NoPrefactor("the noise does not spread in every direction from the attractor")
        return np.linalg.cholesky(covariance)

    def _name(self, x: Array) -> str:
        return _checks.describe(self.model.variables, x)

    def _polish(self, name: str, typed: Array) -> FixedPoint:
        """The fixed point that ``typed`` gives to a few digits."""
        x = polish(self.drift, self.slope, typed, self.scale)
        if x is None or np.linalg.norm(x - typed) > self._near:
            nearby = "" if x is None else f" There is one at {self._name(x)}."
            raise ValueError(
                f"{name} ({self._name(typed)}) is not a fixed point, and this formula runs from an "
                f"attractor to a saddle.{nearby} For the time to reach any other place use "
                f"{direct_methods(self.model)}; {_LIST_THEM}"
            )
        return classify(x, self.slope, 1e-5 * self.scale)

    def _check_kinds(self) -> None:
        def exits(point: FixedPoint) -> int:
            """The number of directions that are unstable beyond doubt."""
            growth = point.eigenvalues.real
            if point.kind == "degenerate":
                growth = growth[np.abs(growth) > 1.01 * np.abs(growth).min()]
            return int((growth > 0).sum())

        if exits(self.attractor):
            raise ValueError(
                f"start ({self._name(self.attractor.x)}) is not an attractor: its kind is "
                f"{self.attractor.kind!r}. Give the attractor first, then the saddle; {_LIST_THEM}"
            )
        if self.saddle.kind == "stable":
            error = ValueError(
                f"end ({self._name(self.saddle.x)}) is an attractor, not a saddle. Give the saddle "
                f"on the way there: the time returned is for the whole transition; {_LIST_THEM}"
            )
            for x in self._saddles_towards(self.saddle.x):
                error.add_note(f"There is a saddle on the way at {self._name(x)}.")
            raise error
        if exits(self.saddle) > 1:
            raise ValueError(
                f"end ({self._name(self.saddle.x)}) has {exits(self.saddle)} unstable directions, "
                f"but escapes cross a saddle that has exactly one; {_LIST_THEM}"
            )

    def _saddles_towards(self, far: Array) -> list[Array]:
        """Saddles that join the attractor to a far one; failing that, the nearest on the way."""
        start = self.attractor.x
        saddles = [p.x for p in survey(self.model, np.array([start, far]))[0] if index(p) == 1]
        saddles.sort(key=lambda x: np.linalg.norm((np.array([start, far]) - x), axis=1).sum())
        ours = [x for x in saddles[:8] if self._joined(start, x)]
        return [x for x in ours if self._joined(far, x)] or ours[:1]

    def _joined(self, start: Array, end: Array) -> bool:
        """Whether the noise-free flow leads from beside the saddle ``end`` to ``start``."""
        if len(start) == 1:
            x = start + (end - start) * np.linspace(_ARRIVED, 1 - _ARRIVED, 20001)[:, None]
            return bool((self.drift(x) * np.sign(end - start) < 0).all())
        falls = self._flow.falls_from(end, start, _ARRIVED)
        return any(self._flow.distance(fall.x, start).min() < _ARRIVED for fall in falls)
