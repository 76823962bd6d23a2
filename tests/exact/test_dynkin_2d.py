"""Mean exit times and committors in two variables, mostly against problems that reduce to one."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarepath as rp
from rarepath.exact._plane.grid import selling

TRANSVERSE = rp.SDE(
    {"x": "x - x**3 - (c0 + c1*x)*y", "y": "-y + (c0 + c1*x)*(x**3 - x)"},
    D=0.1,
    params={"c0": 0, "c1": 0},
)
BOX = [(-2.5, 1), (-2.5, 2.5)]
FLAT = rp.SDE({"x": 0, "y": 0}, D=1)
OUTSIDE, SQUARE = "x**2 + y**2 > 1", [(-1, 1), (-1, 1)]


def across(D):
    return rp.mean_exit_time(rp.systems.double_well(D), -1, "x >= 1").log_value


def assert_close(result, log_exact, tolerance=1e-3):
    """The answer is right, and its own estimate of the error is neither boastful nor useless."""
    assert result.log_value == pytest.approx(log_exact, abs=tolerance)
    assert abs(result.log_value - log_exact) < 2 * result.log_error + 1e-6
    assert result.log_error < 5 * tolerance


@pytest.mark.parametrize(
    ("c0", "c1", "D", "expected"),  # by central differences and Richardson's extrapolation
    [
        (1, 0, 0.2, 44.41665696741665),
        (1, 0, 0.1, 501.6174914920557),
        (2, 0, 0.2, 27.461354207019006),
        (2, 0, 0.1, 313.20674511209904),
        (1, 0.5, 0.2, 55.85497485784843),
        (1, 0.5, 0.1, 641.4192763511732),
    ],
)
def test_reference_times(c0, c1, D, expected):
    result = rp.mean_exit_time(TRANSVERSE.with_params(c0=c0, c1=c1, D=D), [-1, 0], "x>=1", box=BOX)
    assert_close(result, math.log(expected))
    assert result.error == pytest.approx(result.value * result.log_error)


def test_weak_noise_in_a_box_that_is_far_too_large():
    model = TRANSVERSE.with_params(D=0.005)
    assert_close(rp.mean_exit_time(model, [-1, 0], "x == 1", box=[(-20, 20)] * 2), across(0.005))


def test_correlated_noise_and_unequal_scales():
    # The double well beside a decaying y, in the variables u = x + 3y and v = y/1000.
    x = "(u - 3000*v)"
    drift = {"u": f"{x} - {x}**3 - 3000*v", "v": "-v"}
    model = rp.SDE(drift, D=0.05, sigma=[[1, 3], [0, 1e-3]])
    result = rp.mean_exit_time(model, [-1, 0], f"{x} >= 1", box=[(-5, 5), (-1.2e-3, 1.2e-3)])
    assert_close(result, across(0.05))


def test_state_dependent_stratonovich_noise():
    # The same in the variables u = exp(x) and v = y + x²/2, which obey the ordinary chain rule.
    x = "log(u)"
    drift = {"u": f"u*({x} - {x}**3)", "v": f"{x}**2/2 - v + {x}*({x} - {x}**3)"}
    model = rp.SDE(drift, D=0.2, sigma=[["u", 0], [x, 1]], interpretation="stratonovich")
    box = [(0, 3), (-1.5, 3.5)]
    result = rp.mean_exit_time(model, [1 / math.e, 0.5], f"{x} >= 1", box=box, points=100_000)
    assert_close(result, across(0.2), 2e-3)


@pytest.mark.parametrize(("D", "spin"), [(0.02, 0), (0.2, 2)])
def test_curved_boundary(D, spin):
    model = rp.SDE({"x": "-x - w*y", "y": "w*x - y"}, D=D, params={"w": spin})
    radius = rp.SDE({"r": "c/r - r"}, D=D, params={"c": D / 2})
    expected = rp.mean_exit_time(radius, 0.5, "r > 1").log_value
    assert_close(rp.mean_exit_time(model, [0.3, 0.4], OUTSIDE, box=SQUARE), expected)


def test_committor_of_an_annulus():
    result = rp.committor(FLAT, [0.3, 0.4], OUTSIDE, "x**2 + y**2 < 0.01", box=SQUARE)
    assert_close(result, math.log(math.log(5) / math.log(10)))


def test_committor_below_underflow():
    model = rp.SDE({"x": -1, "y": "-y"}, D=0.001)
    assert_close(rp.committor(model, [0.5, 0], "x >= 1", "x <= 0", box=SQUARE), -1000)


@pytest.mark.slow
def test_region_thinner_than_the_grid():
    result = rp.mean_exit_time(TRANSVERSE, [-1, 0], "abs(x - 1) < 1e-6", box=[(-2, 2), (-2, 2)])
    assert_close(result, across(0.1))


def test_noise_in_one_variable_only():
    model = rp.SDE({"x": 1, "y": "-y"}, D=0.1, sigma=[0, 1])
    result = rp.mean_exit_time(model, [0, 0], "x >= 0.7", box=SQUARE, points=60_000)
    assert_close(result, math.log(0.7), 5e-3)


@pytest.mark.slow
def test_walls_that_are_met_but_do_not_matter():
    model = rp.SDE({"x": 0, "y": 0}, D=1, sigma=[[1, 0], [0.8, 0.6]])
    assert_close(rp.mean_exit_time(model, [0.5, 0], "abs(x) >= 1", box=SQUARE), math.log(0.75))


def test_small_box_warns_and_reflects():
    box = [(-1.1, 1), (-1, 1)]
    with pytest.warns(rp.AccuracyWarning, match="box is too small"):
        result = rp.mean_exit_time(TRANSVERSE, [-1, 0], "x >= 1", box=box)
    walled = rp.mean_exit_time(rp.systems.double_well(0.1), -1, "x >= 1", box=box[0])
    assert result.value == pytest.approx(walled.value, rel=1e-3)
    assert result.log_error > 0.9 * abs(result.log_value - across(0.1))


def test_small_box_warns_for_a_tiny_committor():
    model, ends = rp.systems.maier_stein(10, D=0.05), ("x >= 0", "(x + 1)**2 + y**2 < 0.04")
    with pytest.warns(rp.AccuracyWarning, match="box is too small"):
        rp.committor(model, [-0.7, 0], *ends, box=[(-1.5, 0), (-0.2, 0.2)])


def test_coarse_grid_warns_and_then_raises():
    model, options = TRANSVERSE.with_params(c0=1), {"box": BOX, "points": 10_000}
    with pytest.warns(rp.AccuracyWarning, match="grid is coarse"):
        rp.mean_exit_time(model.with_params(D=0.08), [-1, 0], "x >= 1", **options)
    with pytest.raises(rp.ConvergenceError, match="asymptotic_exit_time") as caught:
        rp.mean_exit_time(model.with_params(D=0.004), [-1, 0], "x >= 1", **options)
    assert caught.value.iterate.log_error >= caught.value.residual > 0.5


def test_box_that_stops_short_of_the_exit():
    with pytest.raises(ValueError, match="Make the box reach"):
        rp.mean_exit_time(FLAT, [0, 0], "x >= 1.01", box=SQUARE, points=10_000)


def test_wall_at_the_edge_of_the_model_is_not_blamed():
    # x + y − 5t is a martingale.
    model = rp.SDE({"x": 2, "y": 3}, D=1, sigma=["2*sqrt(x)", "2*sqrt(y)"])
    result = rp.mean_exit_time(model, [0.2, 0.3], "x + y >= 2", box=[(0, 2)] * 2, points=60_000)
    assert_close(result, math.log(0.3), 5e-3)


def test_density_that_is_infinite_at_a_wall_is_not_trusted():
    model = rp.SDE({"x": 1, "y": 2}, D=1, sigma=["2*sqrt(x)", "2*sqrt(y)"])
    with pytest.warns(rp.AccuracyWarning, match="may be off"):
        result = rp.mean_exit_time(model, [0.2, 0.3], "x + y >= 2", box=[(0, 2)] * 2, points=60_000)
    assert abs(result.value - 0.5) < result.error


def test_barred_target():
    assert rp.committor(FLAT, [0, 0], "x >= 0.9", "0.3 < x < 0.6", box=SQUARE).value == 0


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.floats(-0.999, 0.999), st.floats(-2, 2))
def test_selling_rebuilds_the_matrix_from_positive_weights(correlation, log_ratio):
    s = 10**log_ratio
    jumps, weights = selling(np.array([[1], [correlation * s], [s * s]]))
    rebuilt = np.einsum("kn,kni,knj->ij", weights, jumps, jumps)
    assert (weights >= 0).all()
    assert rebuilt == pytest.approx(np.array([[1, correlation * s], [correlation * s, s * s]]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"box": None}, "needs box"),
        ({"box": (-1, 1)}, "box must have"),
        ({"x0": [0, 2]}, "outside the box"),
        ({"target": "x >= 2"}, "Make the box reach"),
        ({"avoid": "abs(x) >= 1"}, "overlap"),
        ({"target": "x == 1 and y == 0"}, "too thin"),
        ({"points": 1e13}, "GB"),
        ({"model": rp.SDE({"x": "sqrt(x - 1)", "y": 0}, D=1)}, "real numbers"),
        ({"model": rp.SDE({"x": 0, "y": 0}, D=1, sigma=[[1], [0.7]])}, "oblique"),
    ],
)
def test_bad_input(changes, message):
    problem = {"model": FLAT, "x0": [0, 0], "target": "x >= 1", "avoid": "x <= -1", "box": SQUARE}
    with pytest.raises(ValueError, match=message):
        rp.committor(**problem | changes)


def test_fast_rotation_does_not_add_noise():
    D, spin, points = 0.15, 20, 45_000
    model = rp.SDE({"x": "-x - w*y", "y": "w*x - y"}, D=D, params={"w": spin})
    radius = rp.SDE({"r": "c/r - r"}, D=D, params={"c": D / 2})
    result = rp.mean_exit_time(model, [0.3, 0.4], OUTSIDE, box=SQUARE, points=points)
    assert_close(result, rp.mean_exit_time(radius, 0.5, "r > 1").log_value, 5e-3)


@pytest.mark.slow
def test_the_points_that_are_advised_are_enough_to_help():
    problem = (TRANSVERSE.with_params(c0=2), [-1, 0], "x >= 1")
    with pytest.warns(rp.AccuracyWarning, match="points=") as caught:
        rp.mean_exit_time(*problem, box=BOX, points=10_000)
    points = int(re.search(r"points=([\d_]+)", str(caught[0].message))[1])
    result = rp.mean_exit_time(*problem, box=BOX, points=points)
    assert_close(result, math.log(313.20674511209904), 3e-3)
