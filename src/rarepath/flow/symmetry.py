"""A free cluster of atoms: a continuous symmetry, which leaves no fixed point isolated.

Test: test_a_free_molecule_is_told_how_to_be_pinned, in tests/paths/test_structure.py.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import sympy
from scipy.linalg import null_space

from rarepath._types import Array
from rarepath.errors import ConvergenceError
from rarepath.models.base import Model
from rarepath.models.mechanics import Mechanics

_NULL = 1e-7  # a singular value that is this small a part of the largest is zero
_PROBE = 0.02  # how far a mode is followed, as a part of the state's size
_NAMED = 8  # the most variables that are listed


class SymmetryError(ConvergenceError, ValueError):
    """A solver has failed, and the fault is in the model."""


class Symmetry(NamedTuple):
    """What to tell the user, and whether the model is a free body that both moves and turns."""

    message: str
    free_body: bool

    @contextmanager
    def to_blame(self, at_once: bool) -> Iterator[None]:
        """Let a solver try, since a variable that only diffuses may do no harm."""
        if at_once and self.free_body:
            raise SymmetryError(self.message)
        try:
            yield
        except ConvergenceError as error:
            raise SymmetryError(self.message, error.iterate, error.residual) from None


def _nearest_rest(mechanics: Mechanics, x: Array, unit: Array, speed: Array) -> Array | None:
    """A fixed point beside x. Unlike ``polish``, it does not wander along a mode."""
    y = x
    for _ in range(40):
        slope, drift = mechanics.slope(y) * unit / speed[:, None], mechanics.drift(y) / speed
        if not (np.isfinite(slope).all() and np.isfinite(drift).all()):
            break
        # Off a fixed point, a rotation's singular value is about as large as the drift.
        if (miss := np.abs(drift).max() / (np.abs(slope).max() + 1e-300)) <= 1e-11:
            return y
        y = y - unit * np.linalg.lstsq(slope, drift, np.clip(30 * miss, _NULL, 0.03))[0]
        if np.abs((y - x) / unit).max() > _PROBE:
            break
    return None


@np.errstate(all="ignore")
def zero_modes(mechanics: Mechanics, x: Array) -> Symmetry | None:
    """The zero modes at x and how to pin them; or ``None`` if there are none."""
    model = mechanics.model
    noise = np.diag(mechanics.noise(x))
    unit = np.sqrt(noise) if (noise > 0).all() else np.ones(model.dim)
    # Each variable is measured by its own fluctuations, or a slow one would pass for a zero mode.
    rates = np.abs(np.einsum("kii->ki", mechanics.slope(np.array([x, (1 + _PROBE) * x])))).max(0)
    rates = np.where(rates > 0, rates, np.nan_to_num(rates).max() or 1)
    unit = unit / np.sqrt(rates)
    unit = unit * (np.abs(x / unit).max() or 1 / unit.max())
    speed = unit * rates
    if (point := _nearest_rest(mechanics, x, unit, speed)) is None:
        return None

    def scaled_slope(y: Array) -> Array:
        return np.nan_to_num(mechanics.slope(y) * unit / speed[:, None])

    def stays_put(mode: Array) -> bool:
        """Whether there are other fixed points this way, and not just one that is degenerate."""
        other = _nearest_rest(mechanics, point + _PROBE * unit * mode, unit, speed)
        return other is not None and (other - point) / unit @ mode > _PROBE / 2

    modes = null_space(scaled_slope(point), _NULL).T
    if not len(modes) or not all(map(stays_put, modes)):
        return None
    # A translation is a zero mode everywhere, and a rotation is one only at fixed points.
    elsewhere = point + _PROBE * unit * np.random.default_rng(0).normal(size=model.dim)
    shifts = null_space(np.vstack([scaled_slope(point), scaled_slope(elsewhere)]), _NULL).T
    shifts = shifts[: len(modes)]
    described = [f"a shift of {_names(model, row)}" for row in _echelon(shifts)[0]]
    if turns := len(modes) - len(shifts):
        rest = np.abs(modes - modes @ shifts.T @ shifts).max(axis=0)
        many = "a rotation" if turns == 1 else f"{turns} rotations"
        described.append(f"{many} (at the start, in {_names(model, rest)})")
    pins = np.isin(np.arange(model.dim), _echelon(modes)[1])
    message = (
        f"The model has a continuous symmetry, so its fixed points are not isolated. It has "
        f"{len(modes)} zero mode{'s' * (len(modes) > 1)}: {'; '.join(described)}. To pin "
        f"{'them' if len(modes) > 1 else 'it'}, move the end by the symmetry until it agrees with "
        f"the start in {_names(model, pins)}, and make those parameters instead of variables. A "
        "gradient system keeps its barrier, though not its prefactor"
    )
    return Symmetry(message, bool(turns and len(shifts)))


def _echelon(rows: Array) -> tuple[Array, tuple[int, ...]]:
    """The simplest rows with the same span, and the first column that each of them has."""
    small = 0.1 / np.sqrt(rows.shape[1])  # beside a typical entry, for the rows have unit length
    pivots = sympy.Matrix(rows).rref(lambda v: abs(v) < small, normalize_last=False)[1]
    return np.linalg.solve(rows[:, pivots], rows), pivots


def _names(model: Model, weights: Array) -> str:
    large = np.abs(weights) > 1e-4 * np.abs(weights).max()
    names = [name for name, moves in zip(model.variables, large, strict=True) if moves]
    return ", ".join(names if len(names) <= _NAMED else [*names[: _NAMED - 1], "...", names[-1]])
