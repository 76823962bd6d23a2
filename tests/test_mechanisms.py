"""Each special mechanism is switched off in turn, and a question then goes wrong.

To add one, write its question under ``@needs``. The question returns a number, and its comment says
where the right one comes from. The mechanism's docstring or door names the question in return.
"""

import math
import pkgutil
import warnings

import numpy as np
import pytest

import rarepath as rp
from rarepath import SDE, JumpProcess
from rarepath.paths._orbit import Stop
from rarepath.paths._route import Sketch
from rarepath.sampling._ensemble.ensemble import FAR_SIDE
from rarepath.sampling.weighted_ensemble import demand

pytestmark = pytest.mark.slow

MECHANISMS = []


def needs(name, instead, right, rel=1e-4):
    """Add a row: with ``name`` replaced by ``instead``, the question no longer gives ``right``."""

    def add(question):
        row = question, f"rarepath.{name}", instead, pytest.approx(right, rel=rel, abs=0)
        MECHANISMS.append(pytest.param(*row, id=question.__name__))
        return question

    return add


def nothing(*_):
    return None


def warned(ask, words):
    """How many warnings with these words a call gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        ask()
    return sum(words in str(warning.message) for warning in caught)


def within(budget, cost=lambda x: 1):
    """A callback that stops a path solver whose steps cost more than a budget, at 1 each."""
    spent = []

    def count(x, action):
        spent.append(cost(x))
        if sum(spent) > budget:
            raise TimeoutError

    return count


def epidemic(R0, mu, gamma):
    """An epidemic with births, its endemic state, and the state with no disease."""
    events = [("0 -> S", "mu*N"), ("S -> 0", "mu*S"), ("S + I -> 2 I", "R0*out*S*I/N")]
    params = {"N": 1e6, "mu": mu, "out": gamma + mu, "R0": R0}
    model = JumpProcess(["S", "I"], [*events, ("I -> 0", "out*I")], params=params, size="N")
    return model, [1 / R0, mu / (gamma + mu) * (1 - 1 / R0)], [1, 0]


def circle(pull):
    """A cycle at r = 1, about which the quasi-potential is pull × (1 − r²)²/2."""
    radial = f"({pull})*(1 - x**2 - y**2)"
    return SDE({"x": f"{radial}*x - y", "y": f"{radial}*y + x"}, D=1)


def ring(width=1):
    """Two wells on a ring, with a hilltop between them."""
    y = f"(y/{width})"
    return SDE.from_potential(f"(x**2 + {y}**2 - 1)**2 + 0.15*{y}**2", ["x", "y"], D=1)


RING_BARRIER = 1 - 0.925**2


# The route of a path over all times.


@needs("paths.gmam.cheapest", lambda task, climb, _: climb(Sketch(task.x)), 2 * RING_BARRIER)
def route():  # twice the barrier
    return rp.gmam(ring(), [-1, 0], [1, 0]).action


@needs("paths._route.hard_cases.short_cut", nothing, 0.75, rel=1e-3)
def short_cut():  # the rise of r², for the turning is free
    return rp.gmam(SDE({"x": "-x - 40*y", "y": "40*x - y"}, D=1), [0.5, 0], [0, 1], tol=1e-3).action


@needs("paths._route.route.ways_round", lambda *_: [], 2 * RING_BARRIER)
def round_a_hilltop():  # twice the barrier
    return rp.gmam(ring(), [-1, 0], [1, 0], guess=[[-1, 0], [1, 0]]).action


@needs("paths._route.route.Route._off_a_cycle", nothing, 0.1)
def off_a_cycle():  # the quasi-potential on the unstable cycle
    return rp.gmam(circle(-0.2), [0, 0], [0, 1.3], tol=1e-4, callback=within(300)).action


@needs("paths._route.hard_cases.spiral", nothing, 0.15625)
def spiral_guess():  # the quasi-potential
    return rp.gmam(circle(0.2), [1, 0], [1.5, 0], tol=1e-4, callback=within(300)).action


@needs("paths._route.extinction.faces", lambda *_: [], 6.646e-6)
def faces():  # shooting along the unstable manifold of the endemic state
    return rp.gmam(*epidemic(17, 1 / 70, 365 / 13), tol=1e-4, callback=within(400)).action


def straight_on(route):
    return route._round_hilltops(route._x)


@needs("paths._route.route.Route._guessed_extinction", straight_on, 1, rel=3e-4)
def guessed_extinction():  # beside the path that is found with no guess
    guess, ends = rp.gmam(*epidemic(3, 0.02, 1), tol=1e-4), epidemic(3.15, 0.02, 1)
    path = rp.gmam(*ends, guess=guess, tol=1e-4, callback=within(100))
    return path.action / rp.gmam(*ends, tol=1e-4).action


# Relaxation.


@needs("paths._relax.spiral._IDLE", 0, 9.273e-7)
def idle_laps():  # a childhood disease; by shooting, as above
    return rp.gmam(*epidemic(1500 / 100.02, 0.02, 100), callback=within(2e6, len)).action


@needs("paths._relax.curve.Curve.cut_short", lambda curve: curve, 8.5624e-4)
def rebound():  # from a guess with no laps; with a last flare-up the action is 1% more
    return rp.gmam(*epidemic(3, 0.02, 1), tol=1e-4, callback=within(1e5, len)).action


@needs("paths._relax.minimise._escape", nothing, 0.3400414)
def line_of_symmetry():  # as in tests/paths/test_all_times.py; the straight path costs 0.5
    return rp.gmam(rp.systems.maier_stein(10), [-1, 0], [0, 0]).action


@needs("paths.mam.after_waiting", nothing, 0.02 * math.log(math.cosh(100)))
def waiting_first():  # twice the rise of the potential, from its bottom
    return rp.mam(SDE({"x": "-tanh(x/0.01)"}, D=1), 0.1, 1, 30).action


@needs("paths.gmam.improve", lambda relax, curve, mesh: relax(curve, mesh), 0.0283015, rel=3e-6)
def real_time():  # mam, over a horizon of 500; with a swing too few the action is 0.02834
    laser = rp.optics.laser(c0=0.05, c1=0.008, c2=0.02, d1=0.037, d2=0.0075)
    ends = [2, 0, 0], [2, 0, np.pi]
    return rp.gmam(laser, *ends, guess=ends).action


@needs("paths._real_time._waiting", lambda frozen, *_: frozen, 1)
def waiting_curve():  # r², though the straight guess has none of the turns
    spiral, ends = SDE({"x": "-x - 20*y", "y": "20*x - y"}, D=1), ([0, 0], [1, 0])
    return rp.gmam(spiral, *ends, guess=ends, callback=within(60)).action


def in_given_units(potential, advance, task):
    return potential._iterate(advance, task, np.ones(2))


@needs("paths._chain.Potential.settle", in_given_units, RING_BARRIER)
def round_units():  # the barrier does not depend on the width
    return rp.string_method(ring(1000), [-1, 0], [1, 0], points=21).barrier


@needs("paths._kinks._fault", nothing, 1)
def jump_in_the_drift():  # the path could wait at 0, which mam cannot see
    return warned(lambda: rp.mam(SDE({"x": "-sign(x)"}, D=1), 0, 1, 30), "jump where x = 0")


# Hamilton's equations.


def just_the_ends(mechanics, curve, seed, tol):
    return [Stop(seed.z[k], seed.size, k, k) for k in (0, len(seed.t) - 1)]


@needs("paths.iamm.find_stops", just_the_ends, 2 - 2 * math.log(2), rel=3e-6)
def stops():  # the integral of λ, which diverges at extinction
    return rp.iamm(rp.systems.branching_annihilation(), 1, 0).action


@needs("paths.shooting._short_shots", lambda _, orbit: orbit, 1 / (1 - math.exp(-6)))
def short_shots():  # Ornstein and Uhlenbeck's action in x, since y need not move
    return rp.shoot(SDE({"x": "-x", "y": "-1e4*y"}, D=1), [0, 0], [1, 0], 3).action


# Landscapes, the flow, models and optics.


@needs("paths._landscape.mesh.Mesh.strays", lambda _: np.zeros((2, 2)), 2, rel=0.02)
def paths_that_leave_the_box():  # r² at a corner
    spiral = SDE({"x": "-x - 5*y", "y": "5*x - y"}, D=1)
    return rp.quasipotential(spiral, [0, 0], [(-1, 1)] * 2, 65).values[-1, -1]


@needs("models._formulas.expansion.is_of_order_one", lambda *_: False, (1 - math.sqrt(0.6)) / 2)
def rates_per_update():  # the drift is (1 − 2x)(0.1 − x(1 − x))
    rates = "(1 - n/N)*(0.1 + (n/N)^2)", "n/N*(0.1 + (1 - n/N)^2)"
    events = [*zip(["0 -> n", "n -> 0"], rates, strict=True)]
    model = JumpProcess(["n"], events, params={"N": 100}, size="N")
    return rp.fixed_points(model, [(0, 1)], starts=50)[0].x[0]


@needs("optics._slip_cases._FAINT", 1e-300, 1, rel=1e-5)
def faint_trap():  # beside the action of an overdamped particle
    z, friction = np.pi * 60 / 4, 16 * 0.16 / 3
    action = 0.4 * z / np.sinh(z) / friction / (2 / 3 / friction**2 + np.pi**2 / 96)
    return rp.optics.slip_paths(rp.optics.laser(omega=60))[0].action / action


# The samplers.


@needs("sampling._step.size.find_edges", lambda *_: (), 8.1747, rel=0.12)
def pole():  # quadrature
    return rp.sample_exit_times(SDE({"r": "1/(2*r) - r"}, D=1), 1, "r >= 2", seed=1).value


@needs("sampling._ensemble.ensemble._FORCED", 0.0, 2.1204e8, rel=0.35)
def slow_event():  # sparse LU
    events = [("0 -> n", "1"), ("n -> 0", "2*up*(n > 0)"), ("up -> 0", "1e-8*up")]
    queue = JumpProcess(["n", "up"], [*events, ("0 -> up", "0.02*(1 - up)")])
    return rp.splitting_exit_time(queue, [0, 1], "n >= 40", seed=1).value


@needs("sampling.splitting_time.lasting_wells", lambda *_: [], 141.5, rel=0.35)
def second_well():  # the birth-death sum
    events = [("n -> 2 n", "2.6*n*(n - 1)/60"), ("n -> 0", "n + n*(n - 1)*(n - 2)/3600")]
    return rp.splitting_exit_time(JumpProcess(["n"], events), 8, "n == 0", seed=1).value


def near_side_only(score, weights, floor):
    return demand(score, weights, floor) * (floor != FAR_SIDE)


@needs("sampling._ensemble.ensemble.demand", near_side_only, 249_203, rel=0.35)
def far_side():  # quadrature, without the faint forcing, which keeps wells from being sought
    well = SDE({"x": "x - x**3 + 1e-6*sin(t)"}, D=0.03)
    return rp.splitting_exit_time(well, 0.35, "x >= 1", seed=1, max_steps=1e9).value


@needs("sampling._importance.spelling.evenly_scaled", lambda region, *_: region, 3.81e-6, rel=0.25)
def gaps_in_other_units():  # the square of a Gaussian tail
    model, corner = SDE({"x": "-x", "y": "-y"}, D=0.1), "x > 0.6 and 1e4*y > 6e3"
    return rp.exit_probability(model, [0, 0], corner, 1, method="splitting", seed=1).value


@needs("sampling._importance.mixture._spread", lambda best, *_: best, 1.552e-4, rel=0.15)
def shifted_controls():  # the Fokker-Planck equation
    well, options = rp.systems.double_well(0.05), {"n": 4000, "dt": 0.01, "seed": 1}
    return rp.exit_probability(well, -1, "x >= 0.5", 20, when="anytime", **options).value


@needs("sampling._importance.mixture._HORIZONS", (), 2.908e-16, rel=0.15)
def shorter_horizons():  # the Fokker-Planck equation; the likeliest exit is early
    model = rp.systems.ornstein_uhlenbeck(D=0.01)
    return rp.exit_probability(model, 0.8, "x >= 1", 2, when="anytime", dt=0.002, seed=1).value


@pytest.mark.parametrize(("question", "name", "instead", "right"), MECHANISMS)
def test_a_question_goes_wrong_without_it(question, name, instead, right, monkeypatch):
    assert question() == right
    owner, _, attribute = name.rpartition(".")
    monkeypatch.setattr(pkgutil.resolve_name(owner), attribute, instead)
    try:
        answer = question()
    except (rp.ConvergenceError, rp.AccuracyWarning, ValueError, TimeoutError) as refusal:
        answer = refusal
    print(question.__name__, repr(answer)[:90])
    assert answer != right
