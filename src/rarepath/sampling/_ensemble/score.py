"""The scores that sort a weighted ensemble's copies. Any score gives an unbiased estimate.

There are two kinds. The region's own gaps say how near a copy is to arriving. Its distance from the
usual fluctuations is a guess at the action spent so far, and finds the ways out that do not head
straight for the region, such as a spiral or an arc.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import sympy

from rarepath._types import Array
from rarepath.models._formulas import absolute
from rarepath.models.base import Model
from rarepath.models.jump import JumpProcess, lattice
from rarepath.models.numeric import Evaluator
from rarepath.models.regions import Region


@dataclass(frozen=True)
class Guides:
    """Formulas that rise towards the region: its gaps, and the user's score."""

    model: Model
    formulas: tuple[sympy.Expr, ...]

    @classmethod
    def of(cls, region: Region, score: sympy.Expr | None = None) -> Self:
        """The guides into a region."""
        signs = {"==": -1, "!=": 1}
        formulas = [
            signs[op] * absolute(gap) if op in signs else gap
            for group in region.alternatives
            for gap, op in group
        ]
        return cls(region.model, tuple(dict.fromkeys(formulas + [score] * (score is not None))))

    def __call__(self, x: Array, t: Array | float) -> Array:
        """Their values, of shape (formulas, states). Where one is undefined it is lowest."""
        values = Evaluator(self.model, self.formulas)(x, t).T
        return np.clip(np.where(np.isnan(values), -np.inf, values), -1e300, 1e300)


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the usual fluctuations have unit variance, whatever the units."""

    centre: Array
    axes: Array
    rank: int  # the number of directions in which the states vary
    species: list[int]  # of a jump process, those that fix the others

    @classmethod
    def of(cls, model: Model, rows: Array) -> Self:
        """The frame of states, each followed by its weight.

        A variable that moves only with a tiny chance has a tiny spread. So the copies in which it
        has moved are very distant, and are not merged away.
        """
        species = lattice(model)[0] if isinstance(model, JumpProcess) else []
        x = _unskewed(rows[:, :-1], species)
        weights = rows[:, -1] / rows[:, -1].sum() + 1e-12 / len(rows)
        centre = weights @ x / weights.sum()
        covariance = (weights * (x - centre).T) @ (x - centre)
        unit = np.where(np.ptp(x, axis=0) > 0, np.sqrt(covariance.diagonal()), np.inf)
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        # A conserved total has no variance, and gets no coordinate.
        scale = np.where(variances > 1e-10, variances, np.inf) ** -0.5
        return cls(centre, axes * scale @ axes.T / unit[:, None], int((scale > 0).sum()), species)

    def distance(self, x: Array) -> Array:
        """Its square, rounded so that equal counts tie whatever the order of the sums."""
        z = (_unskewed(x, self.species) - self.centre) @ self.axes
        return np.round(np.einsum("ij,ij->i", z, z), 6)


def _unskewed(x: Array, species: list[int]) -> Array:
    """A count falls less easily than it rises, but its cube root is nearly Gaussian.

    An epidemic's laps are then nearly circles, which halves the cost of finding its end.
    """
    return np.cbrt(x[:, species]) if species else x
