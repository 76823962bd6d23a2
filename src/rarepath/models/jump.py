"""Markov jump processes, and their limit for a large population."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

from rarepath import _checks
from rarepath._types import Array, Formula, Name
from rarepath.models._formulas import (
    TIME,
    arrow,
    as_text,
    expand,
    expression,
    sides,
)
from rarepath.models.base import Model, latex
from rarepath.models.numeric import Evaluator, drift_and_slope
from rarepath.models.sde import SDE
from rarepath.models.surfaces import Surface

_SWITCHED = 1, 2, 3  # a species that can never exceed such a count is a switch, not a density
# The expansion is in doubt at a state where it misses this share of a species' events, if that
# also moves the count at which they balance by two individuals and this share of itself.
_MISSED, _MOVED = 0.1, 0.15
_IN_COUNTS = "splitting_exit_time and the exact solvers work in counts, and need no such limit"


class JumpProcess(Model):
    """Counts X that jump to X + r at the rate W(X), for each of several events.

    For a large size K the rates are expanded in the densities x = X/K as
    W(Kx) = K w(x) + u(x) + O(1/K). In ``w``, ``u``, ``drift`` and ``hamiltonian`` a variable's
    name stands for its density. A parameter that the formula shows to be a count, such as ``Nv``
    in ``N - Nv - I`` or ``h`` in ``n/(h + n)``, is taken to grow with K, and so appears in ``w``
    as ``Nv/N``. Rates per update, which are of order 1 and not K, keep a factor 1/K in ``w``.

    Parameters
    ----------
    variables
        The names of the species.
    events
        One ``(change, rate)`` for each event. The change r is an arrow, ``"S + I -> 2 I"``, on
        which an empty side or ``0`` is nothing; or a dict, ``{"S": -1, "I": +1}``. The rate W is
        the whole rate of the event, as a string or SymPy expression, and may use the time ``t``.
        A rate such as ``S*I/(S + I)`` is zero wherever one of its factors is. A condition, as in
        ``mu*(n > 0)``, is 1 where it holds and 0 elsewhere.
    params
        The value of every other name in the rates.
    size
        The name of the parameter K. Only the large-population methods need it.

    Examples
    --------
    >>> import rarepath as rp
    >>> sis = rp.JumpProcess(
    ...     ["I"], [("I -> 2 I", "R0*I*(K - I)/K"), ("I -> 0", "I")],
    ...     params={"R0": 1.5, "K": 100}, size="K",
    ... )
    >>> sis.w
    (I*R0*(1 - I), I)
    """

    def __init__(
        self,
        variables: Sequence[Name],
        events: Sequence[tuple[str | Mapping[Name, int], Formula]],
        *,
        params: Mapping[Name, float] | None = None,
        size: str | None = None,
    ) -> None:
        super().__init__(variables, params)
        if not isinstance(events, list | tuple) or not events:
            raise ValueError("events must be a list of (change, rate), such as [('n -> 0', 'n')]")
        read = [self._read_event(number, event) for number, event in enumerate(events, 1)]
        self._changes = tuple(change for change, _ in read)
        self._rates = tuple(rate for _, rate in read)
        self._size = None if size is None else str(size)
        if self._size is not None and self._size not in self._values:
            raise ValueError(
                f"size must be the name of a parameter, such as 'K', and {size!r} is not in params."
                f"{_checks.suggestion(self._size, self._values)}"
            )
        self._check_values()

    def _read_event(self, number: int, event: object) -> tuple[tuple[int, ...], sympy.Expr]:
        match event:
            case [str(text), formula] if len(sides(text)) > 1:
                steps = arrow(text, self.variables, f"event {number}")
            case [Mapping() as named, formula]:
                steps = {str(key): step for key, step in named.items()}
            case _:
                raise ValueError(
                    f"Event {number} must be (change, rate), such as ('n -> 0', 'n') or "
                    f"({{'n': -1}}, 'n'), not {event!r:.60}. An arrow runs one way, and is ->"
                )
        change = dict.fromkeys(self.variables, 0)
        for name, step in steps.items():
            if name not in change:
                hint = _checks.suggestion(name, change)
                raise ValueError(f"Event {number} changes {name!r}, which is not a variable.{hint}")
            what = f"The change of {name} in event {number}"
            if not _checks.finite(what, step).is_integer() or abs(step) > 2**52:
                raise ValueError(f"{what} must be a whole number, at most 2**52, not {step}")
            change[name] = int(step)
        if not any(change.values()):
            raise ValueError(f"Event {number} changes nothing")
        rate = expression(formula, self._names, f"the rate of event {number}")
        return tuple(change.values()), rate

    @property
    def changes(self) -> Array:
        """The jumps r, as integers of shape (events, dim)."""
        return np.array(self._changes)

    @property
    def rates(self) -> tuple[sympy.Expr, ...]:
        """W for each event, in counts."""
        return self._rates

    @property
    def size(self) -> str | None:
        """The name of the parameter K."""
        return self._size

    @property
    def w(self) -> tuple[sympy.Expr, ...]:
        """The leading term of each rate, in densities."""
        return tuple(w for w, _ in self._expansion())

    @property
    def u(self) -> tuple[sympy.Expr, ...]:
        """The first correction to each rate, in densities."""
        return tuple(u for _, u in self._expansion())

    @property
    def drift(self) -> sympy.ImmutableMatrix:
        """The mean-field velocity Σ r w(x), as a column."""
        return self._once("drift", lambda: _velocity(self, self.w))

    def _hamiltonian(self) -> sympy.Expr:
        kicks = sympy.Matrix(self._changes) * sympy.Matrix(self.momenta)
        return sympy.Add(*(w * (sympy.exp(k) - 1) for w, k in zip(self.w, kicks, strict=True)))

    def diffusion_approximation(self) -> SDE:
        """The SDE for the densities, dx = Σ r w dt + √D Σ r √w dW, with D = 1/K.

        It has the right typical fluctuations, but the wrong exponent for rare ones. A simulated
        step can overshoot to where a rate would be negative, or a density below zero. The event is
        then switched off, so a population that has died out stays just below zero.

        Examples
        --------
        >>> import rarepath as rp
        >>> rp.systems.sis(R0=2, K=50).diffusion_approximation().D
        0.02
        """
        if "D" in self._names and self._size != "D":
            raise ValueError("An SDE keeps the name D for its noise: rename this model's D")
        _warn_of_switches(self)
        changes, allowed = sympy.ImmutableMatrix(self._changes).T, []
        for w in self.w:
            needed = [x for x in self.symbols if x in w.free_symbols and w.xreplace({x: 0}) == 0]
            signed = [*needed, w] if w.has(sympy.Add) else needed
            allowed.append(sympy.Mul(*{sympy.Heaviside(f, 1, evaluate=False) for f in signed}))
        unused = {self._size} - {symbol.name for w in self.w for symbol in w.free_symbols}
        model = SDE(
            dict(zip(self.variables, self.drift, strict=True)),
            D=1 / population_size(self),
            sigma=changes * sympy.diag(*map(sympy.sqrt, self.w)) * sympy.diag(*allowed),
            params={name: value for name, value in self._values.items() if name not in unused},
        )
        # Only simulations stray outside, so the other methods keep the smooth drift.
        model._switched_drift = changes * sympy.diag(*allowed) * sympy.ImmutableMatrix(self.w)
        return model

    def _expansion(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        population_size(self)  # which refuses a model that has none
        return self._once("expansion", lambda: self._expanded(sympy.Symbol(self._size)))

    def _expanded(self, K: sympy.Symbol) -> list[tuple[sympy.Expr, sympy.Expr]]:
        # With a switch there is no limit, and the best on offer is the rate equations.
        if any(_switches(self, self._rates)):
            counts = {x: K * x for x in self.symbols}
            return [(rate.xreplace(counts) / K, sympy.S.Zero) for rate in self._rates]
        if None not in (terms := expand(self._rates, self.symbols, K)):
            return terms
        raise ValueError(
            f"The rate of {describe_event(self, terms.index(None))} is not of the form "
            f"K w(X/K) + u(X/K) for a large size {K}. A rate for pairs needs a factor 1/{K}, and "
            f"one for triples 1/{K}**2; or a parameter as its rate constant"
        )

    def _change(self, event: int) -> dict[str, int]:
        return {name: r for name, r in zip(self.variables, self._changes[event], strict=True) if r}

    def _formulas(self) -> tuple[sympy.Basic, ...]:
        return self._rates

    def _check_values(self) -> None:
        if self._size is not None:
            _checks.positive(f"The size {self._size}", population_size(self))
        for event, rate in enumerate(self._rates):
            if (x := _on_a_step(self, rate)) is not None:
                _checks.warn(
                    f"The counts {_checks.describe(self.variables, x)} are on the step of a "
                    f"heaviside in {describe_event(self, event)}, which is 1/2 there. Write a "
                    "condition such as (n > 10), or give the value there: heaviside(n - 10, 0)"
                )

    def __repr__(self) -> str:
        events = [(self._change(i), as_text(rate)) for i, rate in enumerate(self._rates)]
        size = f", size={self._size!r}" if self._size else ""
        return f"JumpProcess({list(self.variables)}, {events}, params={dict(self.params)}{size})"

    def _repr_latex_(self) -> str:
        rows = []
        for i, rate in enumerate(self._rates):
            named = ((latex(sympy.Symbol(name)), r) for name, r in self._change(i).items())
            change = r",\ ".join(rf"{x} \to {x} {r:+d}" for x, r in named)
            rows.append(rf"& {change} \quad\text{{at rate}}\quad {latex(rate)}")
        return self._latex(rows)


def _on_a_step(model: JumpProcess, rate: sympy.Expr) -> Array | None:
    """Counts, if any are seen, at which a rate depends on a heaviside's default value."""
    for step in sympy.ordered(rate.atoms(sympy.Heaviside)):
        if step.args[1] is sympy.S.Half and step.has(*model.symbols) and not step.has(TIME):
            scatter = np.random.default_rng(0).uniform(0.1, 30, (200, model.dim))
            x = np.rint(Surface(model, step.args[0]).nearest(scatter, 0, 1))
            formulas = step.args[0], rate - rate.xreplace({step: sympy.S.Zero})
            gap, effect = Evaluator(model, formulas, exact_zeros=True)(x, 1.0).T
            for found in x[(gap == 0) & (np.abs(effect) > 0) & (x >= 0).all(axis=1)]:
                return found + 0.0
    return None


def describe_event(model: JumpProcess, event: int) -> str:
    """An event, counted from 0, as it appears in messages."""
    return f"event {event + 1} ({model._change(event)} at rate {model.rates[event]})"


def population_size(model: JumpProcess) -> float:
    """The value of the size K, or a ``ValueError`` if the model names none."""
    if model.size is None:
        raise ValueError(
            "This needs the limit of a large population: make the JumpProcess with size=, "
            "naming the parameter that sets the population's scale, such as size='K'"
        )
    return model._values[model.size]


def without_size(model: JumpProcess) -> JumpProcess:
    """The same process, for which every method works in counts."""
    twin = model.with_params()
    twin._size, twin._derived = None, model._once("without size", dict)
    return twin


def in_fewer_species(
    model: JumpProcess, kept: Sequence[int], others: dict, params: Mapping[str, float]
) -> JumpProcess:
    """The process in the ``kept`` species, given a formula for each of the ``others``."""
    names, rates = [model.variables[i] for i in kept], [w.xreplace(others) for w in model.rates]
    changes = [dict(zip(names, change, strict=True)) for change in model.changes[:, kept].tolist()]
    events = [(r, w) for r, w in zip(changes, rates, strict=True) if any(r.values()) and w != 0]
    return JumpProcess(names, events, params={**params}, size=model.size)


def lattice(model: JumpProcess) -> tuple[list[int], Array, Array]:
    """The counts that fix all the others, a basis for the jumps, and the jumps in that basis."""
    free, rows = free_species(model, tuple(range(model.dim)))
    steps = model.changes[:, free]
    stride = np.gcd.reduce(steps, axis=0)
    return free, stride[:, None] * np.array(rows, float), steps // stride


def free_species(model: JumpProcess, preferred: tuple[int, ...]) -> tuple[list[int], sympy.Matrix]:
    """Species that fix all the others, as early in ``preferred`` as they can be.

    Also returns how the whole state moves with each of them.
    """

    def row_reduced() -> tuple[list[int], sympy.Matrix]:
        rows, pivots = sympy.Matrix(model._changes)[:, list(preferred)].rref()
        chosen = np.array(preferred)[list(pivots)]
        rows = rows[np.argsort(chosen).tolist(), np.argsort(preferred).tolist()]
        return sorted(chosen.tolist()), rows

    return model._once(("free", preferred), row_reduced)


def guarded_rates(model: JumpProcess) -> tuple[sympy.Expr, ...]:
    """The rates to evaluate: where one could be 0/0 or 0·∞, a factor that is zero decides."""

    def guarded(rate: sympy.Expr) -> sympy.Expr:
        present = rate.free_symbols & set(model.symbols)
        nobody = dict.fromkeys(present, sympy.S.Zero)
        divisors = [power.base for power in rate.atoms(sympy.Pow) if power.exp.is_negative]
        if not (rate.has(sympy.log) or any(d.xreplace(nobody) == 0 for d in divisors)):
            return rate
        for base, exponent in (factor.as_base_exp() for factor in sympy.Mul.make_args(rate)):
            if not exponent.is_negative and base.is_polynomial() and base.xreplace(nobody) == 0:
                rate *= sympy.Heaviside(base if base.is_Symbol else base**2, 0, evaluate=False)
        return rate

    return model._once("guarded", lambda: tuple(map(guarded, model.rates)))


def count_rates(model: JumpProcess) -> Evaluator:
    """W as a function of the counts and the time, of shape (..., events)."""
    return Evaluator(model, guarded_rates(model), exact_zeros=True)


def _velocity(model: JumpProcess, rates: Sequence[sympy.Expr]) -> sympy.ImmutableMatrix:
    return sympy.ImmutableMatrix(model._changes).T * sympy.ImmutableMatrix(rates)


def mean_field(model: Model) -> sympy.ImmutableMatrix:
    """The drift; or for a jump process with no size, the rate equations in counts, Σ r W(X)."""
    if isinstance(model, JumpProcess) and not model.size:
        return _velocity(model, guarded_rates(model))
    return model.drift


def check_expansion(model: JumpProcess, x: Array) -> None:
    """Warn if the expansion fails the true rates at any of the densities x, of shape (n, dim)."""
    K, x = population_size(model), np.atleast_2d(x)
    if _warn_of_switches(model):
        return
    # Each state is taken with its neighbours, for a small error in a rate can be a large one in
    # its slope, and so turn a well into a saddle.
    near = x[:, None] + np.eye(model.dim + 1, model.dim, -1) / K
    true = Evaluator(model, guarded_rates(model))(K * near)
    kept = K * Evaluator(model, model.w)(near)
    error, true, kept = (true - kept) @ model.changes, true[:, 0], kept[:, 0]
    sizes, relaxation = np.abs(model.changes), np.einsum("nii->ni", drift_and_slope(model)[1](x))
    tilt = np.abs(np.einsum("nii->ni", error[:, 1:]) - error[:, 0])
    with np.errstate(all="ignore"):
        missed = np.abs(true - kept) @ sizes / (np.maximum(true, kept) @ sizes)
        moved = (missed > _MISSED) & (np.abs(error[:, 0] / relaxation) > 2 + _MOVED * K * x)
        tilted = (K * x > 10) & (tilt > np.maximum(abs(relaxation), _MISSED * kept @ sizes / K / x))
    for i, species in np.argwhere(moved | tilted)[:1]:
        event = int(np.argmax(np.abs(true - kept)[i] * sizes[:, species]))
        slope = ", with another slope" * bool(tilted[i, species])
        _checks.warn(
            f"The limit of a large {model.size} does not describe this model at its own size: at "
            f"the counts {_checks.describe(model.variables, K * x[i])}, "
            f"{describe_event(model, event)} "
            f"has the rate {true[i, event]:.4g}, and the limit keeps {kept[i, event]:.4g}{slope}. "
            f"If a number in it is a count that grows with {model.size}, make it a parameter. "
            f"{_IN_COUNTS}"
        )


def _switches(model: JumpProcess, rates: Sequence[sympy.Expr]) -> Iterator[tuple[str, int]]:
    """Each species, such as a gene, that these rates keep to a few, with its highest count."""
    for x, steps in zip(model.symbols, model.changes.T, strict=True):
        rises = [rate for rate, step in zip(rates, steps, strict=True) if step > 0]
        for most in _SWITCHED if rises else ():
            if all(rate.xreplace({x: sympy.Integer(most)}).is_zero for rate in rises):
                # A pair cannot form from one either; but a switch does rise from below.
                below = [most - 1 if y == x else 1 for y in model.symbols]
                if (Evaluator(model, rises)(below) > 0).any():
                    yield x.name, most
                break


def _warn_of_switches(model: JumpProcess) -> bool:
    few = {sympy.Symbol(p): sympy.Integer(v) for p, v in model.params.items() if v in _SWITCHED}
    for name, most in _switches(model, [rate.xreplace(few) for rate in model.rates]):
        _checks.warn(
            f"{name} is never above {most}, so it is no density, however large {model.size} is. "
            f"This answer treats it as one, which is sound only if it switches fast. {_IN_COUNTS}"
        )
        return True
    return False
