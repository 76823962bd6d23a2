"""Write a model's formulas as Python, and compile the routines that step its paths.

The source depends on the formulas and not on the parameters' values, which arrive in ``p``; so
each model is compiled once. It is also what a remote worker is sent.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, reduce
from types import SimpleNamespace

import numpy as np
import sympy

from rarepath._engine import crossing
from rarepath._engine._tracer import SCOPE, Routine, Value
from rarepath._engine.domain import Rim
from rarepath.models._formulas import TIME, Block, Comparison, absolute, jacobian, times
from rarepath.models.base import Model, derived, parameter_values
from rarepath.models.jump import JumpProcess, guarded_rates
from rarepath.models.regions import Region
from rarepath.models.sde import SDE

_COMPILING = threading.Lock()

# Functions that never fall. Each can be flat, to rounding at least, where its argument is not.
_RISING = (
    *(sympy.Heaviside, sympy.sign, sympy.Min, sympy.Max),
    *(sympy.exp, sympy.tanh, sympy.erf, sympy.atan, sympy.sinh),
)


class Program:
    """The generated code and parameter values for a model, a region to stop in and a score.

    ``steps`` are the functions that take one step. If the program ``lands``, a path that crosses a
    curved edge of the region ends on it, and not where its last step did. ``edges`` are the gap and
    the kind of each edge of the domain (see ``domain.py``). If a jump process is ``tagged``, its
    states have two more entries, by which slow events are forced (see ``steps.py``).
    """

    def __init__(
        self,
        model: Model,
        steps: tuple[Callable, ...],
        region: Region | None = None,
        score: sympy.Expr | None = None,
        lands: bool = False,
        tagged: bool = False,
        edges: tuple[tuple[sympy.Expr, str], ...] = (),
    ) -> None:
        self.jumps, self._steps = isinstance(model, JumpProcess), steps
        self.dim = model.dim + 2 * (tagged and self.jumps)
        self.noises = model.sigma.cols if isinstance(model, SDE) else 2
        self.parameters = np.array(list(parameter_values(model).values()) or [0.0])
        groups, averages = region.alternatives if region else (), len(steps) > 1

        def source() -> str:
            sizes = f"DIM, NOISES, PARAMETERS = {self.dim}, {self.noises}, {len(self.parameters)}"
            rating = "score = None" if score is None else _function(model, "score", score)
            parts = *_dynamics(model, averages, edges), *_region(model, groups), rating
            return "\n".join([sizes, f"JUMPS, LANDS = {self.jumps}, {lands}", *parts])

        self._source = derived(
            model, ("source", groups, score, averages, lands, edges, self.dim), source
        )

    def compiled(self, function: Callable[..., Value | int]) -> Routine:
        """A traced ``function``, whose first argument is the model's ``Formulas``, compiled."""
        with _COMPILING:
            return _specialised(function, self._source, self._steps)


@lru_cache(maxsize=256)
def _specialised(function: Callable[..., Value | int], source: str, steps: tuple) -> Routine:
    scope = SCOPE | {"Edge": crossing.Edge, "Guide": crossing.Guide, "Rim": Rim}
    exec(source, scope)
    return Routine(function, SimpleNamespace(**scope, STEPS=steps))


def _block(model: Model, extra: Iterable[sympy.Symbol] = (), exact_zeros: bool = False) -> Block:
    varying = {x: f"x[{i}]" for i, x in enumerate(model.symbols)} | {TIME: "t"}
    varying |= {symbol: symbol.name for symbol in extra}
    fixed = {sympy.Symbol(name): f"p[{i}]" for i, name in enumerate(parameter_values(model))}
    return Block(fixed | varying, varying, exact_zeros)


def _function(
    model: Model,
    name: str,
    formulas: sympy.Expr | Iterable[sympy.Expr],
    z: Sequence[sympy.Symbol] = (),
    exact_zeros: bool = False,
) -> str:
    """The source of ``name(x, t, p)``, or of ``name(z, x, t, p)``: a number, or else a tuple."""
    block = _block(model, z, exact_zeros)
    if isinstance(formulas, sympy.Expr):
        result = f"lift({block.gap(formulas)})"
    else:
        result = f"tuple(map(lift, [{', '.join(map(block.value, formulas))}]))"
    return block.function(f"{name}({'z, ' if z else ''}x, t, p)", result)


def _dynamics(model: Model, averages: bool, edges: Sequence[tuple[sympy.Expr, str]]) -> list[str]:
    """The rates, or the drift and the noise. A step that ``averages`` σ is Stratonovich's."""
    if isinstance(model, JumpProcess):
        rates = guarded_rates(model)
        return [
            f"THINNED, CHANGES = {not model.autonomous}, {model.changes.T.astype(float).tolist()}",
            _function(model, "rates", rates, exact_zeros=True),
            "" if model.autonomous else _ceiling(model, rates),
        ]
    assert isinstance(model, SDE)
    # No user's name has brackets, so none can clash with these.
    z = [sympy.Symbol(f"z[{j}]") for j in range(model.sigma.cols)]
    # Beside a root, the mean of σ over a step is far from what Stratonovich's rule needs.
    averages &= model.interpretation == "stratonovich" and all(kind != "root" for _, kind in edges)
    rims = ["RIMS = []", _function(model, "ito_drift", tuple(model.ito_drift)) if edges else ""]
    for gap, kind in edges:
        gradient = jacobian([gap], model.symbols).flat()
        parts = {"gap": gap, "gradient": gradient, "normal": times(model.sigma.T, gradient)}
        rims += [_function(model, *part) for part in parts.items()]
        rims += [f"RIMS.append(Rim({kind!r}, gap, gradient, normal))"]
    return [
        *rims,
        f"THINNED, STRATONOVICH = False, {averages}",
        _function(model, "drift", tuple(model.drift if averages else model.ito_drift)),
        _function(model, "sigma_times", times(model.sigma, z), z),
    ]


def _ceiling(model: JumpProcess, rates: Sequence[sympy.Expr]) -> str:
    """A bound on the sum of the rates' sizes, for an interval ``t``.

    Sizes, so that a rate which turns negative draws candidate events, and is found out.
    """
    block = _block(model, exact_zeros=True)

    @cache
    def bounds(expr: sympy.Expr) -> str:
        if expr == TIME:
            return "t"
        if not expr.has(TIME):
            code = f"over.point({block.value(expr)})"
        elif expr.is_Add or expr.is_Mul:
            steady = expr.func(*(part for part in expr.args if not part.has(TIME)))
            parts = [*(part for part in expr.args if part.has(TIME)), steady]
            form = "over.add({}, {})" if expr.is_Add else "over.multiply({}, {})"
            code = reduce(form.format, map(bounds, parts))
        elif expr.is_Pow and expr.exp.is_Integer:
            code = f"over.whole_power({bounds(expr.base)}, {expr.exp})"
        else:
            name = type(expr).__name__.lower()
            function = "over.power" if expr.is_Pow else f"over.FUNCTIONS[{name!r}]"
            code = f"{function}({', '.join(map(bounds, expr.args))})"
        block.lines.append(f"w{len(block.lines)} = {code}")
        return f"w{len(block.lines) - 1}"

    sizes = ", ".join(f"over.size({bounds(rate)})" for rate in rates)
    return block.function("ceiling(x, t, p)", f"sum([{sizes}])")


def _region(model: Model, groups: Sequence[Sequence[Comparison]]) -> list[str]:
    """The functions that each ``crossing.Edge`` needs, and then ``REGION``."""
    sources: list[str] = []

    def define(formulas: sympy.Expr | Iterable[sympy.Expr]) -> str:
        name = f"edge{len(sources)}"
        sources.append(_function(model, name, formulas, (), isinstance(model, JumpProcess)))
        return name

    def edge(test: Comparison, flat: bool) -> str:
        common = f"{define(test.gap)}, {test.op!r}"
        if not isinstance(model, SDE):
            return f"Edge({common})"
        spread = "None"
        if _degree(test.gap, model.symbols) <= 2:
            normal = times(model.sigma.T, jacobian([test.gap], model.symbols))
            spread = define(sympy.Symbol("D") * sympy.Add(*(entry**2 for entry in normal)))
        if flat:
            return f"Edge({common}, {spread})"
        guides, moving = "", (*model.symbols, TIME)
        for gap in (test.gap, -test.gap) if test.op == "!=" else (test.gap,):
            for sign, height in _guides(gap, moving):
                gradient = [sign * entry for entry in jacobian([height], moving)]
                shape = [sign * height, height.as_independent(*moving, as_Add=True)[1], *gradient]
                guides += f"Guide({define(shape)}, {define(times(model.sigma.T, gradient))}), "
        return f"Edge({common}, {spread}, ({guides}))"

    listed = ""
    for group in groups:
        flat = isinstance(model, SDE) and all(_degree(t.gap, model.symbols) <= 1 for t in group)
        listed += f"({', '.join(edge(test, flat) for test in group)},), "
    return [*sources, f"REGION = ({listed})"]


def _degree(expr: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> float:
    """The degree of a polynomial as it is written, and infinity for anything else."""
    if not expr.has(*symbols):
        return 0
    if expr.is_Add or expr.is_Mul:
        degrees = [_degree(part, symbols) for part in expr.args]
        return max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return int(expr.exp) * _degree(expr.base, symbols)
    return 1 if expr.is_Symbol else np.inf


def _guides(gap: sympy.Expr, moving: Sequence[sympy.Symbol]) -> list[tuple[sympy.Expr, sympy.Expr]]:
    """Pairs (sign, formula) whose products rise towards the places where a gap can turn positive.

    The first is the gap without the flat functions round it: x + y for heaviside(x + y) − ½. The
    others lead to the steps that are left, as in a sum of two heavisides, and to the edges of the
    gap's domain, from beyond which it shows no way itself. Without those, the test of spellings in
    tests/sampling/test_exit_times.py fails.
    """
    sign, real = sympy.S.One, {symbol: sympy.Dummy(real=True) for symbol in gap.free_symbols}
    while True:
        varying = gap.as_independent(*moving, as_Add=True)[1]
        factor, core = varying.as_independent(*moving, as_Add=False)
        inner = [argument for argument in core.args if argument.has(*moving)]
        odd_power = core.is_Pow and core.exp.is_odd and core.exp.is_positive
        logistic = core.is_Pow and core.exp == -1 and core.base.xreplace(real).is_positive
        if len(inner) != 1 or not (isinstance(core, _RISING) or odd_power or logistic):
            break
        factor = -factor if logistic else factor
        sign, gap = sign * sympy.sign(factor, evaluate=factor.is_number), inner[0]
    edges = {step.args[0] for step in gap.atoms(sympy.Heaviside, sympy.sign)}
    roots = [power for power in gap.atoms(sympy.Pow) if not power.exp.is_integer]
    for call in (*roots, *gap.atoms(sympy.log)):
        if not call.args[0].xreplace(real).is_nonnegative:
            edges.add(call.args[0])
    distances = [absolute(edge) for edge in sympy.ordered(edges) if edge.has(*moving)]
    return [(sign, gap), *((sympy.S.NegativeOne, distance) for distance in distances)]
