"""What an SDE and a jump process share: named variables, parameters and a Hamiltonian."""

import re
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self, TypeVar

import sympy

from rarepath import _checks
from rarepath._saving import Public
from rarepath._types import Formula, Name
from rarepath.models._formulas import TIME, absolute, expression, spelling

Derived = TypeVar("Derived")

_NAME = re.compile(r"(?!(and|or|not)$)[^\W\d]\w*")  # what the parser reads as one name


class Model(metaclass=Public):
    """A stochastic model, held as symbolic expressions. It does not change once it is made."""

    def __init__(self, variables: Iterable[Name], params: Mapping[Name, float] | None) -> None:
        if params is not None and not isinstance(params, Mapping):
            raise ValueError(f"params must be a dict such as {{'a': 1.0}}, not {params!r:.60}")
        self._variables = variable_names(variables)
        self._values = {
            _name(name): _checks.finite(f"The parameter {name}", value)
            for name, value in (params or {}).items()
        }
        self._names = (*self._variables, *self._values, "t")
        spellings = [spelling(name) for name in self._names]
        if name := next((name for name in spellings if spellings.count(name) > 1), ""):
            reason = "t is time" if name == "t" else "each variable and parameter needs its own"
            raise ValueError(f"The name {name!r} is used twice: {reason}")
        stem = "lambda_"
        while any(stem + name in self._names for name in self._variables):
            stem += "_"
        self._momenta = tuple(sympy.Symbol(stem + name) for name in self._variables)
        # Symbolic work does not depend on the parameters' values, so with_params shares it.
        self._derived: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_derived"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def restored(formula: sympy.Basic) -> sympy.Basic:
            return formula.replace(sympy.re, lambda real: real).replace(sympy.Abs, absolute)

        vars(self).update(state)
        rewrite(self, restored, sympy.Abs, sympy.re)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in the order of every state array."""
        return self._variables

    @property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        """The variables, as the SymPy symbols that the formulas use."""
        return self._once("symbols", lambda: tuple(map(sympy.Symbol, self._variables)))

    @property
    def momenta(self) -> tuple[sympy.Symbol, ...]:
        """The symbols of the momenta λ in ``hamiltonian``, one for each variable."""
        return self._momenta

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._variables)

    @property
    def params(self) -> Mapping[str, float]:
        """The parameters' values by name, read-only."""
        return MappingProxyType({n: v for n, v in self._values.items() if n in self._names})

    @property
    @abstractmethod
    def drift(self) -> sympy.ImmutableMatrix:
        """The right-hand side of the noise-free equation, as a column."""

    @property
    def hamiltonian(self) -> sympy.Expr:
        """H(x, λ): λᵀf + ½|σᵀλ|² for an SDE, and Σ w(x) (exp(r·λ) − 1) for a jump process.

        The momentum conjugate to ``x`` is the symbol ``lambda_x``.
        """
        return self._once("hamiltonian", self._hamiltonian)

    @abstractmethod
    def _hamiltonian(self) -> sympy.Expr:
        """Work it out."""

    @abstractmethod
    def _formulas(self) -> tuple[sympy.Basic, ...]:
        """All the expressions that define the model."""

    @abstractmethod
    def _check_values(self) -> None:
        """Refuse parameter values that the model cannot have."""

    @property
    def autonomous(self) -> bool:
        """Whether no formula mentions the time ``t``."""
        return self._once("autonomous", lambda: not any(f.has(TIME) for f in self._formulas()))

    def _once(self, key: Hashable, derive: Callable[[], Derived]) -> Derived:
        if key not in self._derived:
            self._derived[key] = derive()
        return self._derived[key]

    def with_params(self, /, **changes: float) -> Self:
        """A copy with other values for some parameters, or for ``D``. Nothing is recompiled.

        Examples
        --------
        >>> import rarepath as rp
        >>> rp.systems.maier_stein().with_params(beta=3, D=0.05).params["beta"]
        3.0
        """
        model = object.__new__(type(self))
        vars(model).update(vars(self), _values=dict(self._values))
        known = {spelling(name): name for name in self._values}
        for name, value in changes.items():
            if spelling(name) not in known:
                raise ValueError(
                    f"{name!r} is not a parameter of this model.{_checks.suggestion(name, known)} "
                    f"It has {', '.join(self._values) or 'none'}"
                )
            model._values[known[spelling(name)]] = _checks.finite(name, value)
        model._check_values()
        return model

    def _latex(self, rows: Iterable[str]) -> str:
        values = [f"{latex(sympy.Symbol(name))} = {v:g}" for name, v in self._values.items()]
        lines = [r",\quad ".join(values[i : i + 3]) for i in range(0, len(values), 3)]
        body = r" \\ ".join([*rows, *(f"& {line}" for line in lines)])
        return rf"$\displaystyle\begin{{aligned}}{body}\end{{aligned}}$"


# What the solvers may know of a model, besides its public attributes.


def parameter_values(model: Model) -> Mapping[str, float]:
    """The value of every parameter by name. An SDE's D is among them, and comes last."""
    return MappingProxyType(model._values)


def rewrite(model: Model, rule: Callable, *parts: Any) -> None:
    """Apply a rule, in a fresh copy of a model, to each formula that has any of these parts."""

    def changed(value: Any) -> Any:
        if isinstance(value, sympy.Basic) and value.has(*parts):
            return rule(value)
        return tuple(map(changed, value)) if isinstance(value, tuple) else value

    vars(model).update({name: changed(value) for name, value in vars(model).items()}, _derived={})


def known_names(model: Model) -> tuple[str, ...]:
    """The names that a formula about the model may use: variables, parameters and ``t``."""
    return model._names


def read_formula(model: Model, source: Formula, what: str) -> sympy.Expr:
    """A formula in the model's names. ``what`` names the argument, for messages."""
    return expression(source, model._names, what)


def derived(model: Model, key: Hashable, derive: Callable[[], Derived]) -> Derived:
    """Symbolic work, which is done once. It must not depend on the parameters' values."""
    return model._once(key, derive)


def latex(expr: sympy.Basic) -> str:
    """LaTeX in which a decimal that the user typed appears as one, not as a long fraction."""
    decimals = {r: sympy.Float(r, 6) for r in expr.atoms(sympy.Rational) if r.q > 16}
    return str(sympy.latex(expr.xreplace(decimals) if decimals else expr))


def variable_names(variables: object) -> tuple[str, ...]:
    """The checked names of a model's variables, given as strings or symbols."""
    if isinstance(variables, str | sympy.Symbol):
        variables = [variables]
    if not isinstance(variables, Iterable) or isinstance(variables, set | frozenset):
        raise ValueError(f"The variables must be a list such as ['x', 'y'], not {variables!r:.60}")
    if not (names := tuple(map(_name, variables))):
        raise ValueError("A model needs at least one variable")
    return names


def _name(name: object) -> str:
    text = name.name if isinstance(name, sympy.Symbol) else name
    if not (isinstance(text, str) and text.isidentifier() and _NAME.fullmatch(text)):
        raise ValueError(
            f"{text!r:.60} cannot be a name: use letters, digits and _, starting with a letter"
        )
    return text


def require_model(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be an SDE or a JumpProcess, not {model!r:.60}")


def require_autonomous(model: Model, method: str, instead: str) -> None:
    """Refuse a model that depends on time, and name what can take it."""
    require_model(model)
    if not model.autonomous:
        raise ValueError(f"{method} cannot take a time-dependent model; use {instead}")
