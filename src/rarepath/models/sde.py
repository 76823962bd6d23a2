"""Stochastic differential equations."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
import sympy

from rarepath import _checks
from rarepath._types import Array, Formula, Name
from rarepath.models._formulas import as_text, expression, jacobian, times
from rarepath.models.base import Model, latex, variable_names
from rarepath.models.surfaces import largest_jump

Sigma: TypeAlias = (
    Formula | Sequence[Formula | Sequence[Formula]] | Mapping[Name, Formula] | Array | sympy.Matrix
)


class _Omitted(int):
    """A default that can be told from the same number, typed."""


_NOISE, _UNIT = sympy.Symbol("D"), _Omitted(1)
_NEGLIGIBLE_JUMP = 1e-3  # in U/D or ln a, where it changes probabilities by as much


class SDE(Model):
    """The stochastic differential equation dx = f(x, t) dt + √D σ(x, t) dW.

    Parameters
    ----------
    drift
        f, as a dict from each variable's name to a string or SymPy expression. ``t`` is time. A
        formula in pieces is written as in SymPy: ``"Piecewise((-x, x < 1), (x - 2, True))"``.
    D
        The noise intensity, above zero. With ``sigma`` it may be left out, and is then 1.
    sigma
        One expression (that times the identity), a list of n (a diagonal), or n rows of m, for n
        variables driven by m independent noises.
    params
        The value of every other name in the formulas.
    interpretation
        ``"ito"`` or ``"stratonovich"``. They differ only if σ depends on x.

    Examples
    --------
    >>> import rarepath as rp
    >>> model = rp.SDE({"x": "a*x - x**3"}, D=0.1, params={"a": 1})
    >>> model.hamiltonian
    lambda_x**2/2 + lambda_x*(a*x - x**3)
    >>> model.with_params(a=2, D=0.05)
    SDE({'x': 'a*x - x**3'}, D=0.05, params={'a': 2.0})
    """

    _potential: sympy.Expr | None = None
    _switched_drift: sympy.ImmutableMatrix | None = None  # of a diffusion approximation
    _floors: tuple[tuple[str, float], ...] = ()  # parameters for which a tiny value stands for 0

    def __init__(
        self,
        drift: Mapping[Name, Formula],
        D: float | None = None,
        *,
        sigma: Sigma = _UNIT,
        params: Mapping[Name, float] | None = None,
        interpretation: str = "ito",
    ) -> None:
        if not isinstance(drift, Mapping):
            raise ValueError(f"drift must be a dict such as {{'x': 'x - x**3'}}, not {drift!r:.60}")
        super().__init__(drift, params)
        if "D" in self._names:
            raise ValueError("D names the noise intensity: pass it as D=, and use no other D")
        if D is None and sigma is _UNIT:
            raise ValueError("An SDE needs its noise: give D= for √D dW, or sigma= for σ dW")
        self._values["D"] = _checks.positive("D", 1 if D is None else D)
        self._interpretation = _checks.one_of(
            "interpretation", interpretation, ("ito", "stratonovich")
        )
        formulas = [expression(f, self._names, f"the drift of {x}") for x, f in drift.items()]
        self._drift = sympy.ImmutableMatrix(formulas)
        self._sigma = self._read_sigma(sigma)
        self._check_values()

    @classmethod
    def from_potential(
        cls,
        potential: Formula,
        variables: Sequence[Name],
        D: float | None = None,
        *,
        sigma: Sigma = _UNIT,
        params: Mapping[Name, float] | None = None,
        interpretation: str = "ito",
    ) -> Self:
        """The SDE with drift f = −∇U, from the potential U and its variables' names.

        Examples
        --------
        >>> import rarepath as rp
        >>> rp.SDE.from_potential("x**4/4 - x**2/2", ["x"], D=0.1).drift
        Matrix([[-x**3 + x]])
        """
        names = variable_names(variables)
        if len(flat := dict.fromkeys(names, 0)) < len(names):
            raise ValueError(f"A name is used twice among the variables {list(names)}")
        model = cls(flat, D, sigma=sigma, params=params, interpretation=interpretation)
        model._potential = expression(potential, model._names, "the potential")
        model._drift = sympy.ImmutableMatrix(-jacobian([model._potential], model.symbols).T)
        model._check_values()
        return model

    def _read_sigma(self, sigma: Sigma) -> sympy.ImmutableMatrix:
        def read(entry: object) -> sympy.Expr:
            return expression(entry, self._names, "sigma")

        given = _checks.in_order("sigma", sigma, self.variables)
        if isinstance(given, np.ndarray | sympy.MatrixBase | sympy.NDimArray):
            given = given.tolist()
        if not isinstance(given, list | tuple):
            return sympy.ImmutableMatrix(sympy.eye(self.dim) * read(given))
        widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else None for row in given}
        if len(given) != self.dim or len(widths) > 1 or 0 in widths:
            raise ValueError(
                f"sigma has the wrong shape: give one expression, a list of {self.dim} for a "
                f"diagonal, or {self.dim} rows of equal length, not {given!r:.80}"
            )
        if widths == {None}:
            return sympy.ImmutableMatrix(sympy.Matrix.diag(list(map(read, given))))
        return sympy.ImmutableMatrix([[read(entry) for entry in row] for row in given])

    @property
    def D(self) -> float:
        """The noise intensity."""
        return self._values["D"]

    @property
    def drift(self) -> sympy.ImmutableMatrix:
        """f, as a column."""
        return self._drift

    @property
    def sigma(self) -> sympy.ImmutableMatrix:
        """σ, with a row for each variable and a column for each noise."""
        return self._sigma

    @property
    def potential(self) -> sympy.Expr | None:
        """U, if the model was made by ``from_potential``."""
        return self._potential

    @property
    def interpretation(self) -> str:
        """``"ito"`` or ``"stratonovich"``."""
        return self._interpretation

    def _hamiltonian(self) -> sympy.Expr:
        flow = sympy.Add(*map(sympy.Mul, self.momenta, self._drift))
        return flow + sympy.Add(*(b**2 for b in times(self._sigma.T, self.momenta))) / 2

    @property
    def diffusion(self) -> sympy.ImmutableMatrix:
        """a = σσᵀ."""
        return self._once("diffusion", lambda: self._sigma * self._sigma.T)

    @property
    def ito_drift(self) -> sympy.ImmutableMatrix:
        """The drift of the equivalent Itô equation: fᵢ + (D/2) Σ σₖⱼ ∂ₖσᵢⱼ for Stratonovich.

        For an Itô equation it is ``drift``, except that a diffusion approximation switches an event
        off where a density or its rate is negative.
        """
        if self._interpretation == "ito":
            return self._drift if self._switched_drift is None else self._switched_drift
        return self._once("ito", lambda: self._drift + _NOISE / 2 * self._noise_induced())

    def _noise_induced(self) -> sympy.ImmutableMatrix:
        columns = (self._sigma[:, j] for j in range(self._sigma.cols))
        shifts = [times(jacobian(column, self.symbols), column) for column in columns]
        return sympy.ImmutableMatrix([sympy.Add(*terms) for terms in zip(*shifts, strict=True)])

    def _formulas(self) -> tuple[sympy.Basic, ...]:
        return self._drift, self._sigma

    def _check_values(self) -> None:
        _checks.positive("D", self.D)
        for name, floor in self._floors:
            if self._values[name] < 0:
                raise ValueError(f"{name} must not be negative, but is {self._values[name]:g}")
            self._values[name] = max(self._values[name], floor)
        # A derivative passes over a jump, and so loses the impulse that a path would feel there.
        smooth = [] if self._potential is None else [("the potential", self._potential / _NOISE)]
        if self._interpretation == "stratonovich":
            smooth += [("Stratonovich sigma", sympy.log(a)) for a in self.diffusion.diagonal()]
        for name, formula in smooth:
            if largest_jump(self, formula) > _NEGLIGIBLE_JUMP:
                _checks.warn(
                    f"The jump in {name} has no derivative, and its push on the paths is left out. "
                    "Make the pieces meet, or smooth the step with tanh"
                )

    def __repr__(self) -> str:
        call = f"({dict(zip(self.variables, map(as_text, self._drift), strict=True))}"
        if self._potential is not None:
            call = f".from_potential({as_text(self._potential)!r}, {list(self.variables)}"
        parts = [call, f"D={self.D}"]
        if self._sigma != sympy.eye(self.dim):
            parts.append(f"sigma={[[*map(as_text, row)] for row in self._sigma.tolist()]}")
        if self.params:
            parts.append(f"params={dict(self.params)}")
        if self._interpretation != "ito":
            parts.append(f"interpretation={self._interpretation!r}")
        return f"SDE{', '.join(parts)})"

    def _repr_latex_(self) -> str:
        times = r"\," if self._interpretation == "ito" else r"\circ "
        rows = []
        for x, f, row in zip(self.symbols, self._drift, self._sigma.tolist(), strict=True):
            line = rf"d{{{latex(x)}}} &= \left({latex(f)}\right)dt"
            for j, entry in enumerate(row):
                if entry != 0:
                    factor = "" if entry == 1 else rf"\left({latex(entry)}\right)"
                    index = f"_{{{j + 1}}}" if len(row) > 1 else ""
                    line += rf" + \sqrt{{D}}{factor}{times}dW{index}"
            rows.append(line)
        return self._latex(rows)
