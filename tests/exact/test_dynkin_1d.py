"""Mean exit times and committors in one variable, against closed forms and reference values."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfi

import rarepath as rp

NOISES = (0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.005)
# By double Gauss-Legendre quadrature, to twelve digits: (model, start, end) -> one time for each D.
REFERENCE = {
    ("cubic_well", -0.5, 0.5): (
        9.694491004362403, 69.77019134381513, 184.61390259877, 25527.317606009805,
        541225800.424066, 5.629552175417192e+21, 7.694214476936205e+86,
    ),
    ("cubic_well", -0.5, 1.0): (
        17.17312979616331, 124.9530583772204, 333.7739018568659, 47605.16813039393,
        1031142370.1711067, 1.092058284768643e+22, 1.5155184516907994e+87,
    ),
    ("cubic_well", -0.5, 1.5): (
        17.62634345841657, 125.31580391573159, 334.11187408569214, 47605.446584126286,
        1031142370.4081196, 1.092058284768643e+22, 1.5155184516907994e+87,
    ),
    ("double_well", -1, 0.0): (
        5.743437068035235, 18.426158452428407, 30.821302472665682, 361.90375950092425,
        51050.70250859999, 162478771569.14886, 5.994159600209729e+43,
    ),
    ("double_well", -1, 1.0): (
        14.277736636508049, 41.03428026873671, 66.26862636491786, 729.6706919423225,
        102108.36545716977, 324957543146.6771, 1.1988319200419457e+44,
    ),
}  # fmt: skip


def tau(model, x0, until, **options):
    return rp.mean_exit_time(model, x0, until, **options).value


@pytest.mark.parametrize("case", REFERENCE)
def test_reference_times(case):
    name, start, end = case
    for D, expected in zip(NOISES, REFERENCE[case], strict=True):
        result = rp.mean_exit_time(getattr(rp.systems, name)(D), start, f"x >= {end}")
        assert result.value == pytest.approx(expected, rel=1e-10)
        assert result.log_error < 1e-9


@pytest.mark.parametrize(
    ("length", "time", "shift"),
    [(-1, 1, 0), (1e-9, 1e6, 0), (-1e12, 1e-7, 0), (1, 1, 1000), (1e-3, 1, -7)],
)
def test_any_scale_and_direction(length, time, shift):
    s = "((y - c)/L)"
    params = {"L": length, "T": time, "c": shift}
    model = rp.SDE({"y": f"L/T*({s} - {s}**3)"}, D=0.05 * length**2 / time, params=params)
    expected = time * REFERENCE["double_well", -1, 1.0][4]
    assert tau(model, shift - length, f"{s} >= 1") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("D", [1e-4, 1e-6, 1e-9])
def test_logarithm_beyond_overflow(D):
    result = rp.mean_exit_time(rp.systems.double_well(D), -1, "x >= 1")
    kramers = math.log(math.sqrt(2) * math.pi) + 0.5 / D
    assert result.value == math.inf
    assert result.log_value == pytest.approx(kramers + 0.75 * D, abs=10 * D**2 + 1e-14 / D)


def test_weak_noise_downhill_takes_the_noise_free_time():
    assert tau(rp.systems.ornstein_uhlenbeck(1e-12), 5, "x <= 1") == pytest.approx(math.log(5))
    # Far down the cubic's slope the time left is that of dx/dt = 3x².
    near, far = (tau(rp.systems.cubic_well(0.5), -0.5, f"x >= {b}") for b in (1e3, 1e6))
    assert far - near == pytest.approx((1e-3 - 1e-6) / 3, rel=1e-5)


@pytest.mark.parametrize(
    "until", ["x <= -1 or x >= 2", "x == -1 or x == 2", "(x + 1)*(x - 2) > 0", "not -1 < x < 2"]
)
def test_two_ends(until):
    assert tau(rp.SDE({"x": 0}, D=0.3), 0.5, until) == pytest.approx(1.5 * 1.5 / 0.3, rel=1e-11)


@pytest.mark.parametrize("until", ["abs(x - 3.3) < 1e-7", "x == 3.3", "(x - 3.3)**2 <= 0"])
def test_thin_regions_are_found(until):
    assert tau(rp.SDE({"x": 2}, D=1), 0, until) == pytest.approx(1.65, rel=1e-6)


def test_walls_reflect():
    walk = rp.SDE({"x": 0}, D=2)
    assert tau(walk, 0.5, "x > 3", box=(0, 3)) == pytest.approx((9 - 0.25) / 2)
    assert tau(walk, 0, "x < -3", box=[(-5, 0)]) == pytest.approx(9 / 2)


def test_drift_with_a_jump():
    model = rp.SDE({"x": "-sign(x - 0.1)"}, D=0.5)
    expected = 0.25 * (math.exp(4) - math.exp(4 * 0.3)) - 0.7
    assert tau(model, 0.4, "abs(x - 0.1) >= 1") == pytest.approx(expected, rel=1e-9)


def test_tilted_washboard():
    # The mean time to advance one period is known from the stationary current.
    def inner(x):
        return quad(lambda y: math.exp(4 * (np.cos(x - y) - np.cos(x) - y / 2)), 0, 2 * np.pi)[0]

    expected = 4 * quad(inner, 0, 2 * np.pi)[0] / (1 - math.exp(-4 * np.pi))
    assert tau(rp.SDE({"x": "0.5 - sin(x)"}, D=0.5), 0, "x >= 2*pi") == pytest.approx(expected)


def test_drift_that_overflows():
    def inner(y):
        return quad(lambda z: math.exp(2 * (math.exp(-y) - math.exp(-z))), -6, y)[0]

    assert tau(rp.SDE({"x": "exp(-x)"}, D=1), 0, "x >= 2") == pytest.approx(
        2 * quad(inner, 0, 2)[0]
    )


@pytest.mark.parametrize(("kind", "shift"), [("ito", -0.25), ("stratonovich", 0)])
@pytest.mark.parametrize(("mu", "until"), [(1, "x >= 5"), (0.2501, "x >= 5"), (-1, "x <= 0.2")])
def test_geometric_brownian_motion(kind, shift, mu, until):
    model = rp.SDE({"x": "mu*x"}, D=0.5, sigma="x", params={"mu": mu}, interpretation=kind)
    assert tau(model, 1, until) == pytest.approx(math.log(5) / abs(mu + shift), rel=1e-8)


def test_wright_fisher():
    model = rp.SDE({"x": 0}, D=0.01, sigma="sqrt(x*(1 - x))")
    expected = -200 * (0.3 * math.log(0.3) + 0.7 * math.log(0.7))
    assert tau(model, 0.3, "x <= 0 or x >= 1") == pytest.approx(expected, rel=1e-8)
    selected = rp.SDE({"x": "-x*(1 - x)"}, D=0.01, sigma="sqrt(x*(1 - x))")
    fixation = math.expm1(200 * 0.3) / math.expm1(200)
    assert rp.committor(selected, 0.3, "x >= 1", "x <= 0").value / fixation == pytest.approx(1)


@pytest.mark.parametrize("dimension", [0.3, 1, 2, 3])
@pytest.mark.parametrize("x0", [0, 0.5])
def test_squared_bessel_process(dimension, x0):
    model = rp.SDE({"x": "n"}, D=1, sigma="2*sqrt(x)", params={"n": dimension})
    assert tau(model, x0, "x >= 2") == pytest.approx((2 - x0) / dimension, rel=1e-9)


def test_drift_with_a_pole():
    bessel = rp.SDE({"r": "1/(r - 0.7)"}, D=1)
    assert tau(bessel, 1.2, "r >= 2.7") == pytest.approx((4 - 0.25) / 3, rel=1e-9)


def test_drift_carries_paths_through_a_zero_of_the_noise():
    # E[x] − t is a martingale, and the zero cannot be crossed backwards.
    model = rp.SDE({"x": 1}, D=1, sigma="tanh(x)")
    assert tau(model, -1, "x >= 2") == pytest.approx(3, rel=1e-9)


def test_diffusion_approximation_of_an_epidemic():
    model = rp.systems.sis(R0=1.5, K=100).diffusion_approximation()

    def phi(x):
        return 200 * (x + 2 / 1.5 * math.log(2.5 - 1.5 * x))

    def inner(y):
        return quad(lambda z: math.exp(phi(z) - phi(y)) * 200 / (z * (2.5 - 1.5 * z)), y, 1)[0]

    expected = quad(inner, 0, 1 / 3)[0]
    assert tau(model, 1 / 3, "I <= 0", box=(0, 1)) == pytest.approx(expected, rel=1e-7)
    assert tau(model, 1 / 3, "I == 0") == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("drift", "sigma", "x0", "until", "reason"),
    [
        (0, 1, 0, "x >= 1", "ever longer"),
        (-1, 1, 0, "x >= 1", "drift off"),
        ("3*x**2 - 3/4", 0.1, -0.5, "x <= -0.6", "drift off to x = inf"),
        ("x/2", "x", 1, "x >= 2", "ever longer"),
        ("0.2*x", "x", 1, "x >= 2", "never arrive"),
        ("-x", "x", 1, "x <= 0", "never arrive"),
        ("x", "sqrt(x)", 1, "x >= 2", "stop for good"),
        ("x", "x", 0, "x >= 2", "both drift and noise vanish"),
        ("1 - x", "sqrt(x)", 1, "x <= 0", "no path can reach"),
        ("-x", 1, 0, "x**2 < -1", "no value of x"),
    ],
)
def test_infinite_mean(drift, sigma, x0, until, reason):
    with pytest.warns(rp.AccuracyWarning, match=reason):
        result = rp.mean_exit_time(rp.SDE({"x": drift}, D=1, sigma=sigma), x0, until)
    assert result.value == result.log_value == math.inf


def test_a_distant_deep_well_dominates():
    model = rp.SDE.from_potential("x**2*(x + 10)**2/100 + 0.1*x", ["x"], D=0.05)
    everywhere, nearby = (
        rp.mean_exit_time(model, 0, "x >= 0.3", box=box).log_value for box in (None, (-5, 1))
    )
    assert everywhere > 20 > nearby


def test_tiny_committor():
    model = rp.systems.ornstein_uhlenbeck(0.01)
    expected = erfi(1) / erfi(20)
    assert rp.committor(model, 0.1, "x >= 2", "x <= 0").value / expected == pytest.approx(1, 1e-10)
    assert rp.committor(model, -0.1, "x <= -2", "x >= 0").value / expected == pytest.approx(1)
    steep = rp.committor(rp.SDE({"x": -1}, D=1e-4), 0.5, "x >= 1", "x <= 0")
    assert (steep.value, steep.log_value) == (0, pytest.approx(-1e4))


def test_committor_counts_paths_that_never_return():
    model = rp.SDE({"x": -1}, D=1)
    assert rp.committor(model, 0, "x >= 1", "x >= 5").value == pytest.approx(math.exp(-2))
    assert rp.committor(model, 0, "x >= 5", "1 <= x <= 2").value == 0


def test_start_on_the_boundary():
    model = rp.systems.double_well()
    assert tau(model, 1, "x > 1") == tau(model, 2, "x >= 1") == 0
    assert [rp.committor(model, x, "x >= 1", "x <= -1").value for x in (-1, 1)] == [0, 1]


WELL = rp.systems.double_well()


@pytest.mark.parametrize(
    ("model", "x0", "until", "options", "message"),
    [
        (WELL, np.nan, "x >= 1", {}, "x0"),
        (WELL, [0, 0], "x >= 1", {}, "x0"),
        (WELL, 0, "y >= 1", {}, "y"),
        (WELL, 0, 1.0, {}, "must be a condition"),
        (WELL, 0, "x.real >= 1", {}, "until"),
        (WELL, 0, "x >= t + 1", {}, "sample_exit_times"),
        (WELL, 0, "x >= 1", {"box": (1, -1)}, "box"),
        (WELL, 0, "x >= 1", {"box": (0.5, 2)}, "outside the box"),
        (WELL, 0, "x >= 1", {"box": (-1, 0.5)}, "make the box reach"),
        (WELL, 0, "x >= 1", {"points": 0.5}, "points"),
        ("x - x**3", 0, "x >= 1", {}, "model must be"),
        (rp.SDE({"x": "sin(t) - x"}, D=1), 0, "x >= 1", {}, "sample_exit_times"),
        (rp.SDE({"x": 1}, D=1, sigma=0), 0, "x >= 1", {}, "must not vanish"),
        (rp.SDE({"x": "log(x)"}, D=1), -1, "x >= 1", {}, "real number"),
        (rp.SDE({"x": "sqrt(x)"}, D=1), 0.5, "x >= 1", {}, "Paths reach x = 0"),
        (rp.SDE({"x": -1}, D=1, sigma="sqrt(x)"), 0.5, "x >= 1", {}, "Paths reach x = 0"),
        (rp.SDE(dict.fromkeys("xyz", 0), D=1), [0, 0, 0], "x >= 1", {}, "asymptotic_exit_time"),
    ],
)
def test_bad_input(model, x0, until, options, message):
    with pytest.raises(ValueError, match=message):
        rp.mean_exit_time(model, x0, until, **options)


@pytest.mark.parametrize("x0", [0, 2])
def test_overlapping_conditions(x0):
    with pytest.raises(ValueError, match="overlap"):
        rp.committor(WELL, x0, "x >= 1", "abs(x) >= 1")


def test_slowly_converging_end_is_not_guessed():
    # The mass towards −∞ is ∫ dx/(|x| ln²|x|), which no finite stretch can settle.
    model = rp.SDE({"x": 0}, D=1, sigma="(2 + x**2)**0.25*log(2 + x**2)")
    with pytest.raises(rp.ConvergenceError, match="too slowly") as caught:
        rp.mean_exit_time(model, 0, "x >= 1")
    assert caught.value.residual > 1e-6
    assert caught.value.iterate.value > 0


@pytest.mark.parametrize("right", ["heaviside(x - 1) > 0", "max(x, 1) > 1", "max(x - 1, 0) != 0"])
def test_a_strict_condition_is_not_met_where_its_two_sides_are_level(right):
    walk = rp.SDE({"x": 0}, D=1)
    assert rp.mean_exit_time(walk, 0, f"{right} or x < -1").value == pytest.approx(1)


@pytest.mark.parametrize(("centre", "D"), [(0, 0.5), (0.3, 1e-5), (1000, 1e-3)])
def test_a_jump_in_the_drift_costs_no_accuracy(centre, D):
    friction = rp.SDE({"x": f"-sign(x - {centre})"}, D)
    time = rp.mean_exit_time(friction, centre + D, f"abs(x - {centre}) >= {4 * D}")
    assert time.value == pytest.approx(D * ((math.exp(8) - math.exp(2)) / 2 - 3), rel=1e-7)


def test_a_box_may_have_one_wall():
    walk = rp.SDE({"x": 0}, D=1)
    assert rp.mean_exit_time(walk, 1, "x >= 2", box=(0, np.inf)).value == pytest.approx(3)


@pytest.mark.parametrize("left", [0.33, 0.4111, 0.7777])
def test_a_narrow_obstacle_is_not_overlooked(left):
    model = rp.SDE({"x": f"Piecewise((-100, {left} < x < {left} + 0.001), (0, True))"}, D=1)
    scale = 1 + left + math.expm1(0.2) / 200 + (0.999 - left) * math.exp(0.2)
    assert rp.committor(model, 0, "x >= 1", "x <= -1").value == pytest.approx(1 / scale, rel=1e-9)


def test_nor_is_a_smooth_one():
    model = rp.SDE({"x": "-1000*exp(-(10000*(x - 0.337))**2)"}, D=1)
    scale = 1.337 + 0.663 * math.exp(0.2 * math.sqrt(math.pi))  # to first order in the width
    assert rp.committor(model, 0, "x >= 1", "x <= -1").value == pytest.approx(1 / scale, rel=1e-5)


@pytest.mark.parametrize(
    "phase",
    [
        "x*(x - atan2(x + 0.3, 2))/2",
        pytest.param("sqrt(1 + ((x + 0.3)*exp(-x))**2)", marks=pytest.mark.slow),
        "x**4",
    ],
)
def test_a_wild_tail_that_holds_no_mass(phase):
    model = rp.SDE({"x": f"-x*(2 + sin({phase}))"}, D=0.5)
    walled = tau(model, 0, "x >= 1", box=(-3.5, 1))
    assert tau(model, 0, "x >= 1") == pytest.approx(walled, rel=1e-9)


@pytest.mark.parametrize(
    "until", ["x == 1e6 or x/1e6 < -9", "log(1e6 - x) < -9", "(x - 1e6)**3 > 0"]
)
def test_the_spelling_of_a_region_does_not_matter(until):
    model = rp.SDE({"x": "-x"}, D=1e12)
    assert tau(model, 0, until) == pytest.approx(tau(model, 0, "x >= 1e6"), rel=1e-8)
