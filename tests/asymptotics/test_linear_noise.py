import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import circulant, eigh

import rarepath as rp


def test_an_oscillator_forced_in_velocity_obeys_equipartition():
    model = rp.SDE({"x": "v", "v": "-4*x - v/2"}, D=0.1, sigma=[0, 1])
    assert rp.linear_covariance(model, [0, 0]) == pytest.approx(np.diag([0.025, 0.1]), abs=1e-14)


def test_lyapunov_equation_agrees_with_the_integral_of_the_spectrum():
    M = np.array([[-1, 3, 0], [-2, -0.5, 1], [0, 0.3, -2]])
    sigma = np.array([[1, 0], [0.5, 2], [-1, 1]])
    drift = {x: f"{a}*x + {b}*y + {c}*z - {x}**3" for x, (a, b, c) in zip("xyz", M, strict=True)}

    def spectrum(s):
        response = np.linalg.solve(1j * s * np.eye(3) - M, sigma)
        return (response @ response.conj().T).real

    integral = 0.3 / (2 * np.pi) * quad_vec(spectrum, -np.inf, np.inf)[0]
    model = rp.SDE(drift, D=0.3, sigma=sigma)
    assert rp.linear_covariance(model, [0, 0, 0]) == pytest.approx(integral, rel=1e-7)
    assert rp.linear_covariance(model, [0, 0, 0], T=60) == pytest.approx(integral, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("T", [None, 80])
def test_units_do_not_matter(unit, T):
    model = rp.SDE({"x": "k*v", "v": "-4*x/k - v/2"}, D=1e-8, sigma=[0, 1], params={"k": unit})
    variances = np.diag(rp.linear_covariance(model, [0, 0], T))
    assert variances / [unit**2, 1] == pytest.approx([0.25e-8, 1e-8], rel=1e-7, abs=0)


def test_multiplicative_noise_along_a_moving_solution():
    model = rp.SDE({"x": "x/2"}, D=0.01, sigma="x")
    t = np.array([0, 1, 4])
    assert rp.linear_covariance(model, 3, t)[:, 0, 0] == pytest.approx(0.09 * t * np.exp(t))


def test_time_dependent_noise():
    model = rp.SDE({"x": "cos(t)"}, D=0.5, sigma="t")
    assert rp.linear_covariance(model, 0, T=3) == pytest.approx(np.array([[4.5]]))
    with pytest.raises(ValueError, match=r"time-dependent.*T="):
        rp.linear_covariance(model, 0)


def test_immigration_and_death_has_poisson_variance():
    model = rp.JumpProcess(["X"], [({"X": 1}, "2*K"), ({"X": -1}, "X")], params={"K": 50}, size="K")
    assert 50**2 * rp.linear_covariance(model, 2)[0, 0] == pytest.approx(100)


def test_a_rounded_fixed_point_is_polished():
    model = rp.SDE({"x": "2 - x**2"}, D=1)
    assert rp.linear_covariance(model, 1.414)[0, 0] == pytest.approx(2**-2.5, rel=1e-10)


@pytest.mark.parametrize(
    ("x0", "T", "message"),
    [
        (0, None, "not a stable fixed point"),
        (1.2, None, "not a fixed point"),
        ([1, 0], None, "x0 must have"),
        (1, -1, "T must be"),
        (1, [2, 1], "T must be"),
        (1, np.nan, "T must be"),
    ],
)
def test_bad_input(x0, T, message):
    with pytest.raises(ValueError, match=message):
        rp.linear_covariance(rp.systems.double_well(), x0, T)


@pytest.mark.slow
def test_blow_up_is_reported():
    with pytest.raises((ValueError, rp.ConvergenceError), match=r"not a finite|blows up"):
        rp.linear_covariance(rp.SDE({"x": "x**2"}, D=0.1), 1, T=2)


@pytest.mark.parametrize("coupling", [2, 1e5])
def test_a_ring_of_many_variables_whether_stiff_or_not(coupling):
    n, t = 16, np.array([0.1, 2])
    drift = {f"x{i}": f"c*(x{(i + 1) % n} + x{(i - 1) % n} - 2*x{i}) - x{i}" for i in range(n)}
    found = rp.linear_covariance(rp.SDE(drift, D=0.1, params={"c": coupling}), np.arange(n), t)
    rates, modes = eigh(np.eye(n) + coupling * circulant([2, -1, *[0] * (n - 3), -1]))
    exact = [modes * -0.05 * np.expm1(-2 * rates * end) / rates @ modes.T for end in t]
    assert found == pytest.approx(np.array(exact), abs=1e-10)
