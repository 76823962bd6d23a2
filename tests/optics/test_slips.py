import re

import numpy as np
import pytest

import rarepath as rp
from rarepath.optics import amplitudes, laser, slip_paths
from rarepath.optics.slips import collapse_action

WEAK = {"c0": 0.05, "c1": 0.008, "c2": 0.02, "d1": 0.037, "d2": 0.0075}


def actions(model, **sweep):
    return np.array([path.action for path in slip_paths(model, **sweep)])


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ("printed", [0.00163626, 0.0372808, 0.0494431, 0.0265601, 0.0006821]),
        ("derived", [0.459836, 0.415857, 0.323816, 0.123744, 0.0028062]),
    ],
)
def test_action_against_omega(variant, expected):
    assert actions(laser(variant), omega=[0.1, 1, 1.9, 4, 10]) == pytest.approx(expected, rel=1e-4)


def test_continuation_in_the_depth():
    found = actions(laser("printed"), c0=[0.1, 0.2, 0.4, 0.7, 1])
    assert found[[0, -1]] == pytest.approx([0.0372808, 0.344619], rel=1e-4)


@pytest.mark.parametrize(("params", "plateau"), [({}, 0.46031), (WEAK, 0.031944)])
def test_a_wide_trap_has_a_plateau(params, plateau):
    assert actions(laser(**params), omega=[1e-4, 0.01]) == pytest.approx([plateau] * 2, rel=1e-4)


@pytest.mark.parametrize(("params", "peak"), [({}, 1.89), (WEAK, 0.81)])
def test_the_printed_action_peaks_within_two_hundredths(params, peak):
    omega = peak + np.array([-0.02, 0, 0.02])
    before, at, after = actions(laser("printed", **params), omega=omega)
    assert at > max(before, after)


@pytest.mark.parametrize(("params", "action"), [({}, 1.61231), (WEAK, 0.0403078)])
def test_collapse(params, action):
    model = laser(**params)
    low, high = amplitudes(model)
    assert rp.gmam(model, [high, 0, 0], [low, 0, 0]).action == pytest.approx(action, rel=1e-4)
    assert collapse_action(model) == pytest.approx(action, rel=1e-5)


def test_a_narrow_trap_is_overdamped():
    omega, friction = np.array([30, 60, 600]), 16 * 0.16 / 3
    depth = 0.1 * (np.pi * omega / 4) / np.sinh(np.pi * omega / 4)
    expected = 4 * depth / friction / (2 / 3 / friction**2 + np.pi**2 / 96)
    assert actions(laser(), omega=omega) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("r", [0.1, 20])
def test_a_rescaled_laser_has_a_rescaled_action(r):
    """u → r u(rξ, r²t) maps solutions to solutions, and D to r³D."""
    model = laser(c0=0.1 * r**2, c1=0.32 * r**2, d2=0.3 / r**2)
    found = actions(model, omega=[r, 1.9 * r])
    assert found / r**3 == pytest.approx([0.415857, 0.323816], rel=1e-4)


def test_a_faint_trap_has_a_consistent_path():
    (path,) = slip_paths(laser(omega=60))
    integral = np.trapezoid(path.momentum[:, 2], path.x[:, 2])
    assert integral == pytest.approx(path.action, rel=1e-3, abs=0)


def test_a_ringing_pulse_takes_all_the_swings_that_it_needs():
    """With weak friction a slip is nearly the fall played backwards, which costs 2γ ΔU/a."""
    A, z = 2, np.pi / 4
    model = laser(**WEAK).with_params(c0=0.005, c2=0.005, d1=0.2725, c1=0.08, d2=0.075)
    assert amplitudes(model)[1] == pytest.approx(A)
    expected = 2 * (4 * 0.005 * A**2 / 3) * (2 * 0.005 * z / np.sinh(z)) / (A / 3)
    assert actions(
        model,
    ) == pytest.approx([expected], rel=2e-3)


@pytest.mark.parametrize("variant", ["derived", "printed"])
def test_the_action_offered_for_endless_ringing_is_the_limit_of_the_paths(variant):
    """The action is in proportion to the friction, once that is weak."""
    model = laser(variant, c0=0.4, omega=3, c2=0.015, d1=1.0875)
    with pytest.raises(ValueError, match="Averaging over the swings") as refusal:
        slip_paths(model.with_params(c2=1.5e-5, d1=1.08))
    offered = float(re.findall(r"action (\S+)", str(refusal.value))[0])
    assert 1000 * offered == pytest.approx(slip_paths(model, tol=1e-3)[0].action, rel=0.03)


@pytest.mark.slow
def test_in_a_deep_trap_the_pulse_shrinks_to_slip():
    (path,) = slip_paths(laser(c0=1), tol=1e-3)
    direct = rp.gmam(laser(c0=1), [2, 0, 0], [2, 0, np.pi], tol=1e-3)
    assert 1.61231 < path.action < direct.action / 2
    assert path.x[:, 0].min() < 0.71
    *_, swept = slip_paths(laser(), c0=[0.4, 0.7, 1], tol=1e-3)  # from where shrinking does not pay
    assert swept.action == pytest.approx(path.action, rel=2e-3)


@pytest.mark.parametrize(
    ("model", "sweep", "message"),
    [
        (rp.systems.double_well(), {}, "must come from"),
        (laser(phase=True), {}, "phase=False"),
        (laser(), {"omega": [1], "c0": [1]}, "one parameter at a time"),
        (laser(), {"Omega": [1]}, "Did you mean 'omega'"),
        (laser(), {"omega": []}, "list of values"),
        (laser(), {"omega": [1, np.nan]}, "must be finite"),
        (laser(), {"omega": [0]}, "recedes to infinity"),
        (laser(), {"omega": [1e4]}, "may be taken as 0"),
        (laser(), {"c2": [1e-6]}, "over a hundred times"),
        (laser(), {"c0": [0]}, "needs c0 > 0"),
    ],
)
def test_bad_input(model, sweep, message):
    with pytest.raises(ValueError, match=message):
        slip_paths(model, **sweep)
