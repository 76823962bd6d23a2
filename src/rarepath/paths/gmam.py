"""The geometric minimum action method: the likeliest path over all times, found as a curve.

The curve is a chain of straight segments. Each segment Δx is given the duration h that makes it
cheapest, which is the one with H = 0. What is left is the geometric action S = Σ λ·Δx, and it
depends on the curve's shape alone. Here f is the drift, λ the momentum, a = σσᵀ the noise and
H = λ·f + ½λᵀaλ. Appendix B of the book writes Δt for h and Σ ½|λ|²Δt for S, which is the same when
a = 1 and H = 0, and it respaces last. With lengths |v|² = vᵀa⁻¹v, the method is:

1. Respace the points along the curve, since nothing else keeps them apart.
2. Find λ on each segment:  h = |Δx|/|f|  and  λ = a⁻¹(Δx/h − f).
3. Step across the curve, against the gradient  ∂S/∂x = −h (dλ/dt + ∂H/∂x).
4. Refine: when the steps gain no more, double the number of points, until S settles.

``GeometricPath`` is steps 2 and 3, ``relax`` repeats steps 1 to 3, and ``climb`` is step 4. That
finds one climb against the flow. A path may need several, with free descents between them:
``cheapest`` decides which, and joins them up. ``gmam``, at the foot, is the way in: ``solve``
checks its arguments and packs them, with a first guess, into a ``Task``.
"""

from functools import cached_property

import numpy as np

from rarepath import _checks
from rarepath._types import Array, Point
from rarepath.models.base import Model
from rarepath.models.mechanics import Mechanics, apply, dot
from rarepath.paths import _ends
from rarepath.paths._real_time import improve
from rarepath.paths._relax import Curve, Descent, Mesh, Refinement, Spiral
from rarepath.paths._route import Sketch, cheapest, with_points
from rarepath.paths._task import Task, solve
from rarepath.paths.path import Guess, Path, Progress


class GeometricPath(Curve):
    """The points ``x``, with the momentum, the times and the action that follow from H = 0.

    ``Curve`` holds each segment's ``middle`` and ``move`` Δx, and calls ``momenta`` whenever the
    points have changed. It keeps the results as ``momentum``, ``h`` and ``metric``, which is a⁻¹.
    ``mechanics`` evaluates the model's f, a and H.
    """

    @staticmethod
    def momenta(
        mechanics: Mechanics, x: Array, move: Array, level: float, guess: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Step 2: the λ for which H = ``level`` and the velocity f + aλ points along ``move``.

        The level is all but zero. It only keeps h finite at a fixed point, where f = 0.
        ``mechanics.momentum`` calls ``rule`` with f and a⁻¹ at the midpoints ``x``, at time 0.
        """

        def rule(move: Array, f: Array, metric: Array, H: Array | float) -> tuple[Array, Array]:
            # For an SDE the argument H is 0, its value at λ = 0. A jump process's H is not
            # quadratic in λ, so it is expanded about the last λ (at first, ``guess``), and the
            # rule is repeated with that expansion's f, metric and H.
            along, against = apply(metric, move), apply(metric, f)  # a⁻¹Δx and a⁻¹f
            speed2 = np.maximum(dot(f, against) + 2 * (level - H), level)  # |ẋ|² ≈ |f|²
            h = np.sqrt(dot(move, along) / speed2)
            return along / h[:, None] - against, h

        return mechanics.momentum(x, move, 0.0, rule, guess)

    @cached_property
    def force(self) -> Array:
        """What step 3 follows: the part of −∂S/∂x, the book's R, that is across the curve.

        ``gradient`` at a point is λ on the segment before it, less λ on the one after, less
        h ∂H/∂x. A step along the curve would change nothing, and so that part is removed.
        """
        # ``normal`` is a⁻¹ times the tangent: it is normal to the plane across the curve, not to
        # the curve. If a = 1, both point along the curve.
        tangent, normal = self.axes
        along = dot(tangent, self.gradient)[:, None] * normal
        return self.with_ends_held(along - self.gradient)


class _Wound(Spiral, GeometricPath):
    """The same method, for a curve that goes round and round its attractor."""


def relax(
    curve: GeometricPath, mesh: Mesh, patience: int = 200, respace: bool = True
) -> tuple[GeometricPath, float]:
    """Steps 1 to 3, on one mesh. Also returns the fraction of the action that is left to gain.

    An explicit step, δx = ε × force, is stable only for a tiny ε. So ``descent`` solves
    (Hessian + damping × second difference) δx = force. With heavy damping that is the tridiagonal
    step of Appendix B, and with none it is Newton's. The damping falls while steps lower S.
    ``mesh`` says how many segments to use and when to stop, and ``patience`` limits the steps.
    """
    descent, uneven = Descent(mesh, patience), respace
    while not descent.finished:
        if uneven:
            curve = curve.respaced(mesh.segments)  # steps 1 and 2
        curve = descent.step(curve)  # step 3, and step 2 again
        uneven = respace and not descent.finished and curve.needs_respacing(mesh.segments)
    return curve, descent.residual


def climb(task: Task, sketch: Sketch) -> tuple[GeometricPath, Path]:
    """Step 4: relax a first ``sketch`` on finer and finer meshes, until the action has settled."""
    # A sketch is a guess x at one climb. Its end may slide on ``target``, a point or a surface.
    # It is given up if it will clearly cost more than ``ceiling``, the action that it has to beat.
    kind = _Wound if sketch.wound else GeometricPath
    curve = kind.through(task.mechanics, sketch.x, sketch.target)
    meshes = Refinement(curve, task, sketch.ceiling)  # 16 segments or more, doubled each time
    for mesh in meshes:
        curve, residual = improve(relax, curve, mesh)  # relax, with help from mam if it is slow
        if path := meshes.result(curve, residual):
            return curve, path
        curve = curve.cut_short()  # if an end that slides could have landed sooner
    raise meshes.failure()


def _along_the_best_route(task: Task) -> Path:
    _ends.require_full_noise(task.mechanics, task.x, 0.0, "gmam", "iamm")
    path = cheapest(task, lambda sketch: climb(task, sketch)[1], gmam)
    return path if task.points is None else with_points(path, task.points)


@_checks.reported
def gmam(
    model: Model,
    start: Point,
    end: Point,
    *,
    guess: Guess | None = None,
    tol: float = 1e-6,
    points: int | None = None,
    callback: Progress | None = None,
) -> Path:
    """The path of least action from ``start`` to ``end``, however long it takes.

    It minimises the geometric action ∫λ·dx over curves, where H(x, λ) = 0 and ∂H/∂λ points along
    the curve. For an SDE that is ∫(|f| |dx| − f·dx) in the metric a⁻¹. The ends need not be fixed
    points, and may lie on limit cycles.

    The path is split at the saddles that it must cross. Only the climbs are relaxed, since the
    descents follow the flow for free. If it crosses at a point with two or more unstable
    directions, a cheaper crossing is sought. The saddles are sought between the ends, so a distant
    route can be missed: if there may be one, give it as a ``guess`` and compare the actions.

    Parameters
    ----------
    model
        An ``SDE`` with noise in every direction, or a ``JumpProcess``, for which states are
        densities. It must not depend on time.
    start, end
        States. The momenta there are worked out, that of an extinct state included.
    guess
        A path, or an array of shape (points, dim), which is stretched to fit the ends. It chooses
        the route.
    tol
        The relative error allowed in the action. The error in the path is up to about √tol / 10.
    points
        Use this many points and refine no further. The error then falls as 1/points².
    callback
        Called with ``(x, action)`` before each step of each climb that is tried.

    Returns
    -------
    Path
        With ``action``, ``t`` of shape (points,), and ``x`` and ``momentum``, each (points, dim).
        Its ``fixed_points`` are those that it passes, in order.

    References
    ----------
    Heymann and Vanden-Eijnden, Comm. Pure Appl. Math. 61, 1052 (2008).

    Examples
    --------
    >>> import rarepath as rp
    >>> round(rp.gmam(rp.systems.maier_stein(beta=10), [-1, 0], [0, 0]).action, 5)
    0.34004
    """
    return solve(_along_the_best_route, "gmam", model, (start, end), guess, tol, points, callback)
