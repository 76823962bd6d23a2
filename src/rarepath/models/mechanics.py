"""A model's Hamiltonian and its derivatives, and from a velocity to its momentum."""

import contextlib
import copy
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
import sympy
from scipy import sparse

from rarepath._types import Array
from rarepath.models._formulas import TIME, jacobian
from rarepath.models.base import Model, derived
from rarepath.models.jump import JumpProcess
from rarepath.models.numeric import Evaluator

# From a segment's move, the drift f, the metric a⁻¹ and H at λ = 0, to its λ and its duration.
Rule: TypeAlias = Callable[[Array, Array, Array, Array | float], tuple[Array, Array]]

Time: TypeAlias = Array | float

_SOLVED = 1e-7  # Newton's method doubles the digits, so after such a step λ is exact
_FEW = 8
_MANY = 20  # with more variables than this, sparse algebra is the quicker
_SPARSE = 0.25  # if no more than this part of the Jacobian is filled
_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])

dot = np.vecdot


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    if matrices.ndim == 3 and len(matrices) and not matrices.strides[0]:  # one matrix, repeated
        return vectors.dot(matrices[0].T)
    return np.einsum("...ij,...j->...i", matrices, vectors)


def invert(matrices: Array) -> Array:
    """The inverse of each matrix. It is not finite if that is singular, nor perhaps are others."""
    if matrices.shape[-1] == 2:  # LAPACK takes ten times as long
        adjugate = matrices[..., ::-1, ::-1].mT * _SIGNS
        return adjugate / (matrices[..., :1, :] * adjugate.mT[..., :1, :]).sum(-1, keepdims=True)
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices)
    return np.full_like(matrices, np.nan)


def _formula(model: Model, name: str) -> Any:
    """The symbolic work, which is done once for a model, and only when it is needed."""
    x, momenta, of = model.symbols, model.momenta, partial(_formula, model)
    Matrix = sympy.ImmutableSparseMatrix
    recipes: dict[str, Callable[[], Any]] = {
        "value": lambda: model.hamiltonian,
        "drift": lambda: tuple(model.drift.flat()),
        "velocity": lambda: tuple(jacobian([of("value")], momenta).flat()),
        "kick": lambda: tuple(jacobian([of("value")], x).flat()),
        "gradient": lambda: of("kick") + of("velocity"),
        "noise": lambda: jacobian(of("velocity"), momenta),
        "shear": lambda: jacobian(of("velocity"), x),
        "curvature": lambda: jacobian(of("kick"), x),
        "derivatives": lambda: Matrix.vstack(Matrix([of("kick")]), of("curvature"), of("shear")),
        "hessian": lambda: Matrix.vstack(
            of("curvature").row_join(of("shear").T), of("shear").row_join(of("noise"))
        ),
        "limits": lambda: _limits(model),
        "diagonal": lambda: all(i == j for i, j in of("noise").todok()),
        "constant": lambda: not any(a.has(TIME, *x, *momenta) for a in of("noise").values()),
    }
    return derived(model, ("mechanics", name), recipes[name])


def _limits(model: Any) -> tuple[sympy.Expr, ...]:
    """The formulas that bound a model's domain: its rates, or those that may be undefined."""
    if isinstance(model, JumpProcess):
        return model.w
    return tuple(f for f in (*model.drift.flat(), *model.sigma.values()) if not f.is_polynomial())


class Mechanics:
    """H(x, λ, t) and its exact derivatives, for states and momenta of shape (..., dim).

    ``extra`` is added to the diagonal of the noise a = ∂²H/∂λ². It lets a method that needs a⁻¹
    make a first guess for a model whose noise is degenerate. Only ``noise``, ``velocity``,
    ``energy`` and ``momentum`` feel it.
    """

    extra: Array | None = None

    def __init__(self, model: Model) -> None:
        self.model, self.dim, self.jumps = model, model.dim, isinstance(model, JumpProcess)
        formula = partial(_formula, model)
        # A large model is slow to compile, so what a solver may never need waits until it does.
        self._compiled = cache(lambda name: Evaluator(model, formula(name)))
        self.drift, self.constant_noise = self._compiled("drift"), formula("constant")
        self._diagonal_noise = formula("diagonal")
        self.limited = bool(formula("limits"))  # whether some states are outside the model's domain
        # With so many variables a straight line is a poor guess, and the stiffest modes lie idle.
        self.is_a_field = self.dim > _FEW
        self.sparse = self.dim > _MANY and len(formula("shear").values()) <= _SPARSE * self.dim**2

    def part(self, name: str, x: Array, momentum: Array | None = None, t: Time = 0.0) -> Array:
        """One of these, by default at λ = 0:

        - ``"value"``, which is H, and ``"kick"``, which is ∂H/∂x;
        - the matrices ``"curvature"`` H_xx and ``"shear"`` H_λx;
        - ``"derivatives"``: those last three, one above another, since they share arithmetic;
        - the ``"gradient"`` and ``"hessian"`` in z = (x, λ), with x first.
        """
        return self._compiled(name)(x, t, np.zeros(np.shape(x)) if momentum is None else momentum)

    def sparse_part(self, name: str, x: Array, momentum: Array, t: Time = 0.0) -> sparse.csr_array:
        """A square ``part`` at many states, along the diagonal of one sparse matrix."""
        places, values = self._compiled(name).entries(x, t, momentum)
        rows, columns = np.divmod(places, self.dim)
        starts = np.append(0, np.cumsum(np.tile(np.bincount(rows, minlength=self.dim), len(x))))
        columns = (self.dim * np.arange(len(x))[:, None] + columns).ravel()
        return sparse.csr_array((values.ravel(), columns, starts), shape=(x.size, x.size))

    def flow(self, z: Array, t: Time = 0.0) -> Array:
        """The right-hand side of Hamilton's equations, (∂H/∂λ, −∂H/∂x), at z = (x, λ)."""
        gradient = self.part("gradient", z[..., : self.dim], z[..., self.dim :], t)
        return np.concatenate([gradient[..., self.dim :], -gradient[..., : self.dim]], axis=-1)

    def flow_jacobian(self, z: Array, t: Time = 0.0) -> Array:
        """The derivative of ``flow`` with respect to z."""
        hessian = self.part("hessian", z[..., : self.dim], z[..., self.dim :], t)
        return np.concatenate([hessian[..., self.dim :, :], -hessian[..., : self.dim, :]], axis=-2)

    def lagrangian(self, z: Array, flow: Array, t: Time = 0.0) -> Array:
        """λ·dx/dt − H, the rate at which action is paid, at z where dz/dt is ``flow``."""
        x, momentum = z[..., : self.dim], z[..., self.dim :]
        return dot(momentum, flow[..., : self.dim]) - self.part("value", x, momentum, t)

    @cached_property
    def _metric(self) -> Array:
        """The commonest case is also the cheapest: one matrix a⁻¹ serves every state."""
        return invert(self.noise(np.zeros(self.dim)))

    def with_extra(self, extra: Array | float | None) -> Self:
        """A copy with other extra noise: ``None``, one number, or one for each variable."""
        other = copy.copy(self)
        other.extra = None if extra is None else np.broadcast_to(extra, self.dim)
        vars(other).pop("_metric", None)
        return other

    def slope(self, x: Array, t: Time = 0.0) -> Array:
        """The Jacobian of the drift."""
        return self.part("shear", x, None, t)

    def noise(self, x: Array, momentum: Array | None = None, t: Time = 0.0) -> Array:
        """∂²H/∂λ², which at λ = 0 is the noise a."""
        noise = self.part("noise", x, momentum, t)
        return noise if self.extra is None else noise + np.diag(self.extra)

    def velocity(self, x: Array, momentum: Array, t: Time = 0.0) -> Array:
        """∂H/∂λ, which at λ = 0 is the drift f."""
        velocity = self.part("velocity", x, momentum, t)
        return velocity if self.extra is None else velocity + self.extra * momentum

    def energy(self, x: Array, momentum: Array, t: Time = 0.0) -> Array:
        """H, with the share of the extra noise."""
        if isinstance(self.model, JumpProcess):  # exp(λ) − 1 would lose a small λ in rounding
            value = dot(self.part("limits", x, x, t), np.expm1(momentum @ self.model.changes.T))
        else:
            value = self.part("value", x, momentum, t)
        return value if self.extra is None else value + momentum**2 @ self.extra / 2

    def allows(self, x: Array, t: Time = 0.0) -> Array:
        """Whether the model is defined at each state, with no rate below zero."""
        if not self.limited:
            return np.ones(x.shape[:-1], bool)
        values = self.part("limits", x, x, t)
        least = -1e-14 * np.abs(values).max(axis=-1, keepdims=True) if self.jumps else -np.inf
        return np.asarray((np.isfinite(values) & (values >= least)).all(axis=-1))

    def displace(self, x: Array, step: Array) -> Array:
        """x + step, except that a density shrinks by a factor and so stays above zero."""
        return np.where(step < 0, x * np.exp(step / x), x + step) if self.jumps else x + step

    def metric(self, x: Array, momentum: Array | None = None, t: Time = 0.0) -> Array:
        """The inverse of ``noise`` at each of several states."""
        if self.constant_noise:  # a view, in which one matrix is repeated
            one = self._metric
            return np.ndarray((len(x), *one.shape), float, one, 0, (0, *one.strides))
        noise = self.noise(x, momentum, t)
        if not self._diagonal_noise:
            return invert(noise)
        diagonal = np.einsum("kii->ki", noise)
        diagonal[:] = 1 / diagonal
        return noise

    def momentum(
        self, x: Array, move: Array, t: Time, rule: Rule, guess: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The λ that ``rule`` gives at each state, with its duration h and the metric a⁻¹.

        The rule is that of an SDE, whose H is quadratic in λ. For a jump process it is applied to
        the quadratic expansion of H about the last λ, until that stops changing (Heymann and
        Vanden-Eijnden, 2008). λ is NaN where there is no solution.
        """
        if not self.jumps:
            metric = self.metric(x, None, t)
            return *rule(move, self.drift(x, t), metric, 0.0), metric
        momentum = np.zeros_like(x) if guess is None else guess.copy()
        h, metrics = np.empty(len(x)), np.empty((*x.shape, self.dim))
        t, k = np.broadcast_to(t, len(x)), np.arange(len(x))  # k lists those that are unsolved
        for _ in range(100):
            state = x[k], momentum[k], t[k]
            metrics[k] = metric = self.metric(*state)
            change, h[k] = rule(move[k], self.velocity(*state), metric, self.energy(*state))
            # λ is in exponents, which a long step would overflow.
            size = np.abs(change).max(axis=1)
            momentum[k] = state[1] + change / np.maximum(1, size)[:, None]
            if not len(k := k[size > _SOLVED]):
                break
        momentum[k] = momentum[~self.allows(x, t)] = np.nan
        return momentum, h, metrics
