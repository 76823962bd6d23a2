import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import rarepath as rp
from rarepath.exact._lattice import evolution


def chain(*events, **params):
    return rp.JumpProcess(["n"], [({"n": r}, rate) for r, rate in events], params=params)


QUEUE = chain((+1, "b"), (-1, "d*n"), b=1, d=0.025)


@pytest.mark.parametrize("times", [[0, 0.01, 30], np.linspace(5, 205, 41), [0, 3, 1e12]])
def test_immigration_and_death_is_poisson_far_into_the_tail(times):
    result = rp.master_equation(QUEUE, 0, times, box=[(0, 200)])
    mean = -40 * np.expm1(-0.025 * (result.t - result.t[0]))
    exact = stats.poisson.pmf(result.states[:100, 0], mean[:, None])
    assert result.probability[:, :100] == pytest.approx(exact, rel=1e-9, abs=1e-280)


def test_a_small_exit_probability():
    result = rp.master_equation(QUEUE, 40, [0, 100], until="n >= 80")
    assert result.exited == pytest.approx([0, 2.985961e-7], rel=2e-7, abs=0)


def test_both_tails_of_the_exit_time_keep_their_digits():
    t = np.array([0, 0.01, 1, 10, 300])
    result = rp.master_equation(chain((-1, "n")), 50, t, until="n == 0")
    log_exited = 50 * np.log1p(-np.exp(-t[1:]))
    assert result.exited[1:] == pytest.approx(np.exp(log_exited), rel=1e-10, abs=0)
    assert result.survival[1:] == pytest.approx(-np.expm1(log_exited), rel=1e-10, abs=0)


def test_extinction_over_times_that_no_stepping_reaches():
    tau = 2.0672244047912134e55
    times = tau * np.array([0, 1e-20, 1, 10])
    result = rp.master_equation(rp.systems.sis(3, 300), 200, times, until="I == 0")
    assert result.exited == pytest.approx(-np.expm1(-times / tau), rel=1e-9, abs=0)


def test_a_growing_population_is_followed():
    result = rp.master_equation(chain((+1, "n")), 1, [0, 3])
    exact = stats.geom.pmf(result.states[:, 0], np.exp(-3))
    assert result.probability[-1] == pytest.approx(exact, rel=1e-9, abs=0)
    assert result.survival[-1] == pytest.approx(1, abs=1e-11)


def test_two_species_in_a_row_are_independent_and_poisson():
    events = [({"a": +1}, "20"), ({"a": -1, "b": +1}, "a"), ({"b": -1}, "b")]
    result = rp.master_equation(rp.JumpProcess(["a", "b"], events), [0, 0], [0, 2])
    means = 20 * (1 - np.exp(-2) * np.array([1, 3]))
    exact = stats.poisson.pmf(result.states, means).prod(axis=1)
    assert np.abs(result.probability[-1] - exact).sum() < 1e-8


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.floats(0.1, 30), st.floats(0.1, 3), st.integers(0, 30), st.floats(1e-3, 1e4))
def test_probability_is_conserved(b, d, x0, t):
    model = chain((+3, "b"), (-1, "d*n"), (-2, "n*(n - 1)/9"), b=b, d=d)
    result = rp.master_equation(model, x0, [0, t / 3, t], until="n > 35")
    assert result.probability.min() >= 0
    assert result.survival + result.exited == pytest.approx(1, abs=1e-12)


def test_the_quasi_stationary_distribution_is_the_leading_eigenvector():
    n = np.arange(1, 31)
    birth, death = 1.5 * n * (30 - n) / 30, 1.0 * n
    matrix = np.diag(birth[:-1], -1) + np.diag(death[1:], 1) - np.diag(birth + death)
    values, vectors = linalg.eig(matrix)
    vector = vectors[:, values.real.argmax()].real
    result = rp.quasi_stationary(rp.systems.sis(1.5, 30), 10, "I == 0")
    assert result.states[:, 0].tolist() == n.tolist()
    assert result.probability == pytest.approx(vector / vector.sum(), abs=1e-11)


@pytest.mark.parametrize("b", [0, 0.5, 0.99])
def test_the_survivors_of_a_dying_population_are_geometric(b):
    result = rp.quasi_stationary(chain((+1, "b*n"), (-1, "n"), b=b), 20, "n == 0")
    assert result.value == pytest.approx(1 / (1 - b), rel=1e-9)
    assert result.probability == pytest.approx(stats.geom.pmf(result.states[:, 0], 1 - b), abs=1e-9)


def test_the_survivors_are_found_from_far_below_the_threshold():
    model = rp.systems.allee(K=5000)
    from_the_well = rp.mean_exit_time(model, 5765, "X == 0").log_value
    assert rp.quasi_stationary(model, 2, "X == 0").log_value == pytest.approx(from_the_well, 1e-12)


def test_survivors_that_never_settle():
    with pytest.raises(rp.ConvergenceError, match="does not settle") as error:
        rp.quasi_stationary(chain((-1, "1")), 5, "n == 0")
    assert error.value.iterate.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((chain((+1, "n**2")), 1, [0, 2]), "explodes"),
        ((rp.systems.double_well(), 1, [0, 2]), "fokker_planck"),
        ((QUEUE, 1, [2, 0]), "increasing"),
        ((QUEUE, -1, [0, 2]), "counts"),
        ((chain((-1, "1")), 3, [0, 2]), "negative"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.master_equation(*arguments)


def test_an_output_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="times would need"):
        rp.master_equation(QUEUE, 0, np.arange(1e6), box=[(0, 1e5)])


def test_a_start_inside_the_region_is_refused():
    with pytest.raises(ValueError, match="already in"):
        rp.master_equation(QUEUE, 0, [0, 1], until="n == 0")
    with pytest.raises(ValueError, match="already in"):
        rp.quasi_stationary(QUEUE, 0, "n == 0")


def test_a_wide_distribution_that_travels_is_within_its_reported_error():
    events = [("a -> b", "a"), ("b ->", "b")]
    result = rp.master_equation(rp.JumpProcess(["a", "b"], events), [300, 0], [0, 0.5, 2])
    for t, rho, error in zip(result.t[1:], result.probability[1:], result.error[1:], strict=True):
        shares = np.exp(-t) * np.array([1, t])
        counts = np.column_stack([result.states, 300 - result.states.sum(axis=1)])
        exact = stats.multinomial.pmf(counts, 300, [*shares, 1 - shares.sum()])
        assert np.abs(rho - exact).sum() < error + 1e-11
        assert error < 1e-8
    assert len(result.states) < 301 * 302 / 2


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1 + cos(2*pi*t)", 10),
        ("2*Heaviside(sin(2*pi*t))", 10),
        ("max(0, t - 7)", 4.5),
        ("Piecewise((0, t < 3.3), (1e7, t < 3.3000004), (0, True))", 4),
        ("1e6*exp(-(1e6*(t - 3.21))**2)", np.sqrt(np.pi)),
        ("1e15*(t - 5)**2*exp(-(1e5*(t - 5))**2)", np.sqrt(np.pi) / 2),
        ("1e5*(tanh(1e7*(t - 2.1)) - tanh(1e7*(t - 2.10001)))", 2),
        ("1e3*exp(1e6*(cos(2*pi*t - 1) - 1))", 1e4 * special.i0e(1e6)),
        ("1e3*Heaviside(sin(t) - cos(1e-3))", 4),
    ],
)
def test_arrivals_at_a_varying_rate_are_poisson_however_brief_its_pulses(rate, total):
    result = rp.master_equation(chain((+1, rate)), 0, [0, 10])
    exact = stats.poisson.pmf(result.states[:, 0], total)
    assert result.probability[-1] == pytest.approx(exact, abs=2e-7)
    assert result.survival[-1] == pytest.approx(1, abs=1e-10)


def test_a_pulse_whose_time_depends_on_the_state():
    model = chain((+1, "1e4*exp(-(1e4*(t - n - 0.37))**2)"))
    result = rp.master_equation(model, 0, [0, 5])
    assert result.probability[-1, :5] == pytest.approx(
        stats.geom.pmf(np.arange(1, 6), np.exp(-np.sqrt(np.pi))), abs=1e-7
    )


def test_seasonal_extinction_keeps_its_digits_when_it_is_rare():
    """Kendall's formula for births and deaths at rates that vary."""
    model, t = chain((+1, "(1 + sin(t))*n"), (-1, "n")), np.array([1, 1.2, 2, 4])
    result = rp.master_equation(model, 20, t, until="n == 0")
    for end, exited in zip(t[1:], result.exited[1:], strict=True):
        deaths = integrate.quad(lambda s: np.exp(np.cos(s) - np.cos(1)), 1, end)[0]
        assert exited == pytest.approx((deaths / (1 + deaths)) ** 20, rel=1e-6, abs=0)
    assert result.exited[1] < 1e-15


def test_two_species_with_seasons_are_poisson():
    events = [("-> a", "9*(1 + sin(t))"), ("a -> b", "a*Heaviside(t - 1)"), ("b ->", "b/2")]
    result = rp.master_equation(rp.JumpProcess(["a", "b"], events), [0, 0], [0, 3])
    means = integrate.solve_ivp(
        lambda t, m: [9 * (1 + np.sin(t)) - m[0], m[0] - m[1] / 2],
        [1, 3],
        [9 * (2 - np.cos(1)), 0],
        rtol=1e-11,
        atol=1e-12,
    ).y[:, -1]
    exact = stats.poisson.pmf(result.states, means).prod(axis=1)
    assert np.abs(result.probability[-1] - exact).sum() < 1e-7


def test_a_rate_that_turns_negative_is_refused_with_its_time():
    with pytest.raises(ValueError, match=r"is -.* and t = \d"):
        rp.master_equation(chain((+1, "1 - t")), 0, [0, 2])


def test_the_solvers_that_cannot_take_time_name_one_that_can():
    model = chain((+1, "1 + sin(t)"), (-1, "n"))
    with pytest.raises(ValueError, match="time-dependent model; use master_equation"):
        rp.quasi_stationary(model, 3, "n == 0")


@pytest.mark.parametrize(("x0", "until"), [(0, None), (900, None), (3, "n < 0")])
def test_with_nothing_absorbing_the_distribution_is_stationary(x0, until):
    result = rp.quasi_stationary(QUEUE, x0, until)
    exact = stats.poisson.pmf(result.states[:200, 0], 40)
    assert result.probability[:200] == pytest.approx(exact, rel=1e-10, abs=0)
    assert result.value == np.inf


def test_a_stationary_distribution_weighs_its_distant_well_and_forgets_its_start():
    birth = "5 + 400*n**4/(100**4 + n**4)"
    events = [("-> n", birth), ("n ->", "n"), ("a ->", "a")]
    result = rp.quasi_stationary(rp.JumpProcess(["n", "a"], events), [5, 2])
    n = np.arange(800.0)
    log_rho = np.append(0, np.cumsum(np.log((5 + 400 * n**4 / (100**4 + n**4)) / (n + 1))))
    mean = special.softmax(log_rho) @ np.arange(801)
    assert result.probability @ result.states == pytest.approx([mean, 0], rel=1e-8)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rp.systems.sis(), "once I == 0.*until="),
        (chain((+1, "2"), (-1, "min(n, 1)")), "no stationary"),
    ],
)
def test_a_process_with_no_useful_stationary_distribution_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        rp.quasi_stationary(model, 5)


def epidemic(N):
    events = [("S + I -> 2 I", f"3*S*I/{N}"), ("I -> R", "I"), ("R -> S", "R")]
    return rp.JumpProcess(["S", "I", "R"], events), [N // 3] * 3


def test_a_large_chain_leaps_to_times_near_its_mean_exit_time():
    """Once the shape has settled the wait is exponential. No stepping could go so far."""
    model, start = epidemic(120)
    tau = rp.mean_exit_time(model, start, "I == 0").value
    settled = rp.quasi_stationary(model, start, "I == 0").value
    t = np.array([0.01, 0.1, 1, 12])
    result = rp.master_equation(model, start, [0, *settled * t], until="I == 0")
    assert result.exited[1:] == pytest.approx(1 - tau / settled * np.exp(-t), rel=1e-6)
    assert result.survival[1:] == pytest.approx(tau / settled * np.exp(-t), rel=1e-6)


@pytest.mark.slow
def test_leaps_go_on_until_nothing_survives():
    model, start = epidemic(120)
    tau = rp.mean_exit_time(model, start, "I == 0").value
    settled = rp.quasi_stationary(model, start, "I == 0").value
    result = rp.master_equation(model, start, [0, 40 * settled, 1e9 * settled], until="I == 0")
    assert result.survival[1:] == pytest.approx([tau / settled * np.exp(-40), 0], rel=1e-5, abs=0)
    assert result.exited[1:] == pytest.approx(1)


def test_a_leap_follows_a_slow_exchange_between_wells(monkeypatch):
    monkeypatch.setattr(evolution, "_WORTH_DIGITS", 0)
    events = [("-> n", "100 + 900*g"), ("n ->", "n"), ("-> g", "3e-9*(1 - g)"), ("g ->", "1e-9*g")]
    t = np.linspace(0, 1e9, 30)
    result = rp.master_equation(rp.JumpProcess(["n", "g"], events), [100, 0], t)
    on = -0.75 * np.expm1(-4e-9 * t)
    assert result.probability @ result.states[:, 1] == pytest.approx(on, abs=1e-9)
    assert result.probability @ result.states[:, 0] == pytest.approx(100 + 900 * on, rel=1e-7)


@pytest.mark.parametrize("end", [3e4, 4e5])
def test_no_leap_passes_over_an_oscillation(end, monkeypatch):
    """A clock with 400 positions keeps its phase for many turns."""
    monkeypatch.setattr(evolution, "_WORTH_DIGITS", 0)
    monkeypatch.setattr(evolution, "_PATIENCE", 1e3)
    result = rp.master_equation(chain((+1, "3*(n < 399)"), (-399, "3*(n == 399)")), 0, [0, end])
    exact = np.fft.ifft(np.exp(3 * end * np.expm1(-2j * np.pi * np.arange(400) / 400))).real
    assert result.probability[-1] == pytest.approx(exact, abs=1e-10)
