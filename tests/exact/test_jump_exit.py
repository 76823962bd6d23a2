import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

import rarepath as rp
from rarepath import _progress
from rarepath._checks import TooLarge
from rarepath.exact._lattice import truncation
from rarepath.exact._lattice.states import StateSpace

REFERENCE = json.loads((Path(__file__).parents[1] / "extinction_times.json").read_text())


def chain(*events, **params):
    return rp.JumpProcess(["n"], [({"n": r}, rate) for r, rate in events], params=params)


def log_time_down(birth, death, n0):
    """The closed form for steps of one, from n0 to 0, given the rates at n = 1, 2, ..."""
    log_pi = np.append(0, np.cumsum(np.log(birth[:-1] / death[1:])))
    tails = np.logaddexp.accumulate(log_pi[::-1])[::-1]
    return logsumexp((tails - log_pi - np.log(death))[:n0])


@pytest.mark.parametrize("case", REFERENCE["one_species"], ids=lambda case: str(case["params"]))
def test_reference_times_for_one_species(case):
    model = getattr(rp.systems, case["system"])(**case["params"])
    until = f"{model.variables[0]} == 0"
    assert rp.mean_exit_time(model, case["x0"], until).value == pytest.approx(
        case["tau"], rel=1e-10
    )
    settled = rp.quasi_stationary(model, 2, until)
    assert settled.value == pytest.approx(case["tau_quasi_stationary"], rel=1e-10)


@pytest.mark.parametrize("case", REFERENCE["two_species"], ids=lambda case: str(case["params"]))
def test_reference_times_for_two_species(case):
    model = rp.systems.sis_two_compartments(**case["params"])
    assert rp.mean_exit_time(model, case["x0"], "I == 0").value == pytest.approx(case["tau"], 1e-8)


@pytest.mark.parametrize(("R0", "K"), [(2, 50_000), (1, 3000), (0.5, 100)])
def test_sis_against_its_closed_form_on_both_sides_of_the_threshold(R0, K):
    n = np.arange(1.0, K + 1)
    exact = log_time_down(R0 * n * (K - n) / K, n, K // 2)
    result = rp.mean_exit_time(rp.systems.sis(R0, K), K // 2, "I == 0")
    assert result.log_value == pytest.approx(exact, abs=1e-8)
    assert (result.value == math.inf) == (exact > 710)


@pytest.mark.parametrize(("alpha", "K"), [(3, 5000), (1, 50)])
def test_allee_from_below_a_far_threshold_and_with_none(alpha, K):
    """The threshold is crossed with a chance below 1e-200, but those runs make the mean."""
    n = np.arange(1.0, 10 * K)
    birth = np.maximum(alpha * n * (n - 1) / (2 * K), 1e-300)
    death = 0.2 * n + 3 * n * (n - 1) * (n - 2) / (6 * K**2)
    from_one = log_time_down(birth[1:], death[1:], 4)
    result = rp.mean_exit_time(rp.systems.allee(alpha, 3, 0.2, K), 5, "X == 0")
    assert result.log_value == pytest.approx(np.logaddexp(from_one, np.log(5)), abs=1e-8)


def test_exits_upward_and_on_two_sides():
    queue = chain((+1, "1"), (-1, "0.025*n"))
    log_pi = np.arange(80) * np.log(40) - gammaln(np.arange(80) + 1)
    exact = np.exp(np.logaddexp.accumulate(log_pi) - log_pi)[40:].sum()
    assert rp.mean_exit_time(queue, 40, "n >= 80").value == pytest.approx(exact, rel=1e-11)
    walk = chain((+1, "1"), (-1, "1"))
    tau = rp.mean_exit_time(walk, 1000, "n == 0 or n == 5000").value
    assert tau == pytest.approx(1000 * 4000 / 2, rel=1e-10)


def test_long_steps_parity_and_repeated_changes():
    pairs = chain((+2000, "0.3*n"), (-2000, "n/4"), (-2000, "3*n/4"))
    assert rp.mean_exit_time(pairs, 2000, "n == 0").value == pytest.approx(-np.log(0.7) / 600)
    annihilation = chain((-2, "n*(n - 1)"))
    assert rp.mean_exit_time(annihilation, 5, "n <= 1").value == pytest.approx(1 / 20 + 1 / 6)
    with pytest.warns(rp.AccuracyWarning, match="cannot be reached"):
        assert rp.mean_exit_time(annihilation, 5, "n == 0").value == math.inf


def test_a_conserved_total_costs_nothing():
    events = [({"S": -1, "I": +1}, "1.5*S*I/K"), ({"S": +1, "I": -1}, "I")]
    model = rp.JumpProcess(["S", "I"], events, params={"K": 90_000})
    single = rp.mean_exit_time(rp.systems.sis(1.5, 90_000), 30_000, "I == 0")
    both = rp.mean_exit_time(model, {"S": 60_000, "I": 30_000}, "I == 0")
    assert both.log_value == pytest.approx(single.log_value, abs=1e-8)


@pytest.mark.parametrize("until", ["I == 0", "I == 0 or m < 0"])
def test_species_that_do_not_matter_change_nothing(until):
    events = [({"I": +1}, "2*I*(20 - I)/20"), ({"I": -1}, "I"), ({"m": +1}, "30*on")]
    events += [({"m": -1}, "m"), ({"on": +1, "off": -1}, "off"), ({"on": -1, "off": +1}, "on")]
    model = rp.JumpProcess(["on", "off", "m", "I"], events)
    tau = rp.mean_exit_time(model, [0, 1, 0, 10], until).value
    assert tau == pytest.approx(68.00787862511808, rel=1e-10)


@pytest.mark.parametrize("box", [[(0, 60)], [(0, 5000)], (0, np.inf), (-np.inf, np.inf)])
def test_a_box_is_only_a_first_truncation(box):
    tau = rp.mean_exit_time(rp.systems.allee(), 58, "X == 0", box=box).value
    assert tau == pytest.approx(1316.37948790771, rel=1e-10)


@pytest.mark.parametrize("K", [7, 30, 49, 93])
@pytest.mark.parametrize("r", [1.1, 1.7, 2.3])
def test_a_rate_that_vanishes_only_up_to_rounding(r, K):
    model = chain((+1, "r*n - r*n**2/K"), (-1, "n"), r=r, K=K)
    exact = rp.mean_exit_time(rp.systems.sis(r, K), 3, "I == 0").value
    assert rp.mean_exit_time(model, 3, "n == 0").value == pytest.approx(exact, rel=1e-10)


def test_gillespie_agrees_within_its_error_bars():
    model = rp.systems.sis_two_compartments(K=20)
    sample = rp.sample_exit_times(model, [10, 10], "I == 0", n=20_000, seed=1)
    assert (
        abs(sample.value - rp.mean_exit_time(model, [10, 10], "I == 0").value) < 3 * sample.stderr
    )


def test_a_start_inside_the_region():
    model = rp.systems.sis()
    assert rp.mean_exit_time(model, 0, "I == 0").value == 0
    assert rp.committor(model, 0, "I == 0", "I >= 50").value == 1
    assert rp.committor(model, 50, "I == 0", "I >= 50").value == 0


@pytest.mark.parametrize(
    ("model", "until", "reason"),
    [
        (rp.systems.sis(), "I >= 101", "cannot be reached from I = 5"),
        (rp.systems.sis(), "I >= 60", "trapped at I = 0"),
        (chain((+1, "2*n"), (-1, "n")), "n == 0", "infinity"),
        (chain((+1, "n"), (-1, "n")), "n == 0", "infinity"),
        (chain((+1, "n**2/3000"), (-1, "n")), "n == 0", "explode"),
    ],
)
def test_infinite_times_come_with_their_reason(model, until, reason):
    with pytest.warns(rp.AccuracyWarning, match=reason):
        result = rp.mean_exit_time(model, 5, until)
    assert result.value == result.log_value == math.inf
    with pytest.raises(ValueError, match=reason):
        rp.quasi_stationary(model, 5, until)


@pytest.mark.parametrize(
    ("model", "x0", "until", "message"),
    [
        (rp.systems.sis(K=100.5), 33, "I == 0", r"event 1 .* is -0.75\d at I = 101"),
        (chain((+1, "1/(n - 7)**2"), (-1, "n")), 3, "n == 0", "is inf at n = 7"),
        (chain((+1, "1"), (-1, "1")), 3, "n >= 9", "n = 0, event 2 .* negative"),
        (chain((+1, "1 + sin(t)"), (-1, "n")), 3, "n == 0", "time-dependent"),
        (chain((+1, "1"), (-1, "n")), 3, "n >= t", "time-dependent"),
        (chain((+2, "1"), (-2, "n*(n - 1)")), 3, "n == 0", "cannot be reached.*parity"),
        (rp.systems.sis(), 0.33, "I == 0", "whole numbers"),
        (rp.systems.sis(), 33, "J == 0", "J"),
        (rp.systems.sis(K=1e11), 1, "I == 0", "states would need .* GB"),
    ],
)
def test_bad_problems_are_refused(model, x0, until, message):
    with pytest.raises(ValueError, match=message):
        rp.mean_exit_time(model, x0, until)


def test_a_start_outside_the_box_is_refused():
    with pytest.raises(ValueError, match="outside the box"):
        rp.mean_exit_time(rp.systems.sis(), 33, "I == 0", box=[(0, 1)])


def test_two_species_that_run_away(monkeypatch):
    monkeypatch.setattr(truncation, "_BUDGET", 1e7)
    events = [({x: r}, f"{rate}*{x}") for x in "ab" for r, rate in [(+1, 3), (-1, 1)]]
    model = rp.JumpProcess(["a", "b"], events)
    with pytest.raises(ValueError, match=r"has not converged.*infinity"):
        rp.mean_exit_time(model, [1, 1], "a + b == 0")
    with pytest.warns(rp.AccuracyWarning, match="never to return"):
        assert rp.committor(model, [1, 1], "a + b == 0", "a < 0").value == pytest.approx(1 / 9)


def test_committor_is_the_gamblers_ruin():
    walk = chain((+1, "1"), (-1, "3"))
    q = rp.committor(walk, 10, "n >= 2000", "n == 0")
    assert q.value == 0
    assert q.log_value == pytest.approx(np.log(3.0**10 - 1) - 2000 * np.log(3), abs=1e-10)


def test_committor_when_neither_region_need_be_reached():
    branching = chain((+1, "2*n"), (-1, "n"))
    assert rp.committor(branching, 5, "n == 0", "n < 0").value == pytest.approx(2**-5, rel=1e-10)
    trapped = rp.committor(branching, 1, "n >= 10", "n < 0").value
    assert trapped == pytest.approx(0.5 / (1 - 2**-10), rel=1e-12)
    assert rp.committor(rp.systems.sis(), 5, "I > 100", "I == 0").value == 0


def test_committor_for_neutral_species_is_the_initial_share():
    events = [({x: +1}, f"2*{x}") for x in "ab"] + [({x: -1}, f"{x}*(a + b)/15") for x in "ab"]
    model = rp.JumpProcess(["a", "b"], events)
    assert rp.committor(model, [3, 9], "b == 0 and a > 0", "a == 0").value == pytest.approx(0.25)


def test_committor_refuses_regions_that_overlap():
    with pytest.raises(ValueError, match="overlap, but both hold at I = 50"):
        rp.committor(rp.systems.sis(), 5, "I >= 50", "I == 0 or I >= 50")


def test_a_box_may_be_open_in_every_exact_method():
    queue, box = chain((+1, "1"), (-1, "n")), (0, np.inf)
    spread = rp.master_equation(queue, 0, [0, 1], box=box)
    assert spread.probability[-1, 0] == pytest.approx(np.exp(np.expm1(-1)), rel=1e-10)
    assert rp.committor(queue, 1, "n >= 2", "n == 0", box=box).value == pytest.approx(0.5)
    assert rp.quasi_stationary(queue, 1, "n == 0", box=box).value == pytest.approx(
        rp.quasi_stationary(queue, 1, "n == 0").value
    )


@pytest.mark.parametrize(("setting", "shown"), [("1", True), ("0", False)])
def test_a_long_solve_shows_progress_unless_told_not_to(setting, shown, monkeypatch, capsys):
    monkeypatch.setenv("RAREPATH_PROGRESS", setting)
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    rp.mean_exit_time(rp.systems.sis_two_compartments(K=20), [10, 10], "I == 0")
    assert ("solving for" in capsys.readouterr().err) == shown


GENE = [({"n": +1}, "5 + 400*n**4/(100**4 + n**4)"), ({"n": -1}, "n")]


def gene_log_time():
    n = np.arange(1.0, 1500)
    return log_time_down(5 + 400 * n**4 / (100**4 + n**4), n, 5)


@pytest.mark.parametrize(
    ("others", "start"),
    [
        ([("-> a", "1 - a"), ("a ->", "a")], [0, 0]),
        ([("a -> b", "a"), ("b -> a", "2*b")], [3, 2]),
        ([("-> a", "1 - a"), ("a ->", "a"), ("-> b", "(2 - b)*n"), ("b ->", "b")], [0, 0]),
    ],
)
def test_a_distant_well_is_found_beside_other_species(others, start):
    model = rp.JumpProcess(["n", "a", "b"], GENE + others)
    result = rp.mean_exit_time(model, [5, *start], "n == 0 or a + b < 0")
    assert result.log_value == pytest.approx(gene_log_time(), abs=1e-8)
    assert 0 < result.log_error < 2e-8
    alone = rp.quasi_stationary(rp.JumpProcess(["n"], GENE), 5, "n == 0")
    settled = rp.quasi_stationary(model, [5, *start], "n == 0")
    assert settled.log_value == pytest.approx(alone.log_value, abs=1e-7)


def test_a_well_that_exists_only_while_a_slow_switch_is_on():
    """The rate equations have the switch 1e-6 on, and no distant fixed point."""
    events = [("-> n", "5 + 3000*g"), ("n ->", "n"), ("-> g", "1e-23*(1 - g)"), ("g ->", "1e-17*g")]
    model = rp.JumpProcess(["n", "g"], events)
    n = np.arange(1.0, 100)
    plain = np.exp(log_time_down(np.full(99, 5.0), n, 5))
    tau = rp.mean_exit_time(model, [5, 0], "n == 0").value
    assert tau == pytest.approx(plain * (1 + 1e-6), rel=2e-8)


def test_the_survivors_in_a_distant_well_keep_their_digits():
    events = [("-> n", "1 + 200*n**4/(90**4 + n**4)"), ("n ->", "n")]
    both = rp.JumpProcess(["n", "a"], [*events, ("-> a", "1 - a"), ("a ->", "a")])
    alone = rp.master_equation(
        rp.JumpProcess(["n"], events), 1, [0, 400], until="n == 0", box=(0, 400)
    )
    assert 0 < alone.survival[-1] < 1e-35
    survival = rp.master_equation(both, [1, 0], [0, 400], until="n == 0").survival[-1]
    assert survival == pytest.approx(alone.survival[-1], rel=1e-7, abs=0)


def test_a_well_behind_a_state_that_jumps_pass_over():
    model = rp.JumpProcess(["n"], [*GENE, ({"n": +2}, "1e-3")])
    until = "n == 0 or n == 30"
    expected = rp.mean_exit_time(model, 5, until, box=(0, 3000)).log_value
    assert rp.mean_exit_time(model, 5, until).log_value == pytest.approx(expected, abs=1e-9)
    assert expected > 50


def test_a_distant_trap_is_found():
    moran = chain((+1, "n*(5000 - n)"), (-1, "2*n*(5000 - n)"))
    with pytest.warns(rp.AccuracyWarning, match="trapped at n = 5000"):
        assert rp.mean_exit_time(moran, 5, "n == 0").value == math.inf


def test_a_well_that_is_too_far_is_refused_with_advice_that_works():
    events = [("-> n", "5 + 4e7*n**4/(1e28 + n**4)"), ("n ->", "n"), ("-> a", "1"), ("a ->", "a")]
    model = rp.JumpProcess(["n", "a"], events)
    with pytest.raises(ValueError, match=r"fixed point at n = .* Add it to until"):
        rp.mean_exit_time(model, [5, 1], "n == 0 or a < 0")
    until = "n == 0 or a < 0 or n > 1e6"
    assert rp.mean_exit_time(model, [5, 1], until).value == pytest.approx(39, 0.01)


@pytest.mark.parametrize(
    ("until", "same"), [("n >= a*K", "n >= 7"), ("n == a*K", "n >= 7"), ("n/K > a", "n >= 8")]
)
def test_a_threshold_on_counts_is_exact(until, same):
    model = chain((+1, "5"), (-1, "n"), a=0.07, K=100)
    for solve in (
        lambda region: rp.mean_exit_time(model, 1, region).value,
        lambda region: rp.quasi_stationary(model, 1, region).value,
        lambda region: rp.committor(model, 1, region, "n == 0").value,
        lambda region: rp.master_equation(model, 1, [0, 1], until=region).exited[-1],
    ):
        assert solve(until) == solve(same)


def test_a_rate_with_nobody_to_act_on_is_zero():
    model = rp.JumpProcess(["S", "I"], [("S + I -> 2 I", "2*S*I/(S + I)"), ("I ->", "I")])
    final = rp.master_equation(model, [1, 1], [0, 100])
    assert final.probability[-1][(final.states == 0).all(axis=1)] == pytest.approx(0.5)


def test_iteration_agrees_with_elimination_and_reports_its_error(monkeypatch):
    events = [("-> S", "2"), ("S ->", "S/5"), ("S -> E", "S*I/4"), ("E -> I", "2*E"), ("I ->", "I")]
    model, start, gone = rp.JumpProcess(["S", "E", "I"], events), [4, 1, 1], "E + I == 0"

    def answers():
        time, settled = (
            solve(model, start, gone) for solve in (rp.mean_exit_time, rp.quasi_stationary)
        )
        return time, settled, rp.committor(model, start, "I >= 8", gone)

    monkeypatch.setattr(truncation, "_WIDE_CUT", math.inf)
    direct = answers()
    monkeypatch.setattr(truncation, "_WIDE_CUT", 0)
    monkeypatch.delattr(truncation, "Elimination")
    for iterated, expected in zip(answers(), direct, strict=True):
        assert iterated.value == pytest.approx(expected.value, rel=1e-7)
        assert 0 < iterated.log_error < 1e-6


def test_an_answer_short_of_its_tolerance_is_returned_with_a_true_bound(monkeypatch):
    model = rp.systems.sis_two_compartments(K=60)
    exact = rp.mean_exit_time(model, [30, 30], "I == 0").value
    monkeypatch.setattr(StateSpace, "enlarge", lambda *_: (_ for _ in ()).throw(TooLarge))
    with pytest.warns(rp.AccuracyWarning, match="may be off by"):
        rough = rp.mean_exit_time(model, [30, 30], "I == 0", box=[(0, 95), (0, 82)])
    assert 0 < abs(rough.value - exact) < rough.error


def test_a_species_that_feeds_nothing_is_left_out():
    """There are far too many counts of R, and of the tally C, to list."""
    events = [("I -> 2 I + C", "2*I*(20 - I)/20"), ("I -> R", "I"), ("R ->", "R/1e9")]
    model, start = rp.JumpProcess(["C", "I", "R"], events), [0, 10, 10**9]
    n, box = np.arange(1.0, 21), [(0, 1e9), (0, 20), (0, 2e9)]
    birth = 2 * n * (20 - n) / 20
    tau = rp.mean_exit_time(model, start, "I == 0", box=box)
    assert tau.log_value == pytest.approx(log_time_down(birth, n, 10), abs=1e-10)
    odds = np.cumprod(np.append(1, n[:14] / birth[:14]))
    chance = rp.committor(model, start, "I >= 15", "I == 0").value
    assert chance == pytest.approx(odds[:10].sum() / odds.sum(), rel=1e-10)


def test_a_species_that_matters_only_through_others_is_kept():
    """Two waits at rate 1, and then one at rate 2."""
    events = [("-> a", "1 - a"), ("-> b", "a*(1 - b)"), ("-> c", "2*b"), ("-> d", "c + 5")]
    model = rp.JumpProcess(["a", "b", "c", "d"], events)
    assert rp.mean_exit_time(model, [0] * 4, "c == 1").value == pytest.approx(2.5)
    assert rp.committor(model, [0] * 4, "a == 1", "d == 1").value == pytest.approx(1 / 6)


def test_a_species_that_would_go_negative_is_not_left_out():
    model = rp.JumpProcess(["a", "b"], [("a -> b", "1")])
    with pytest.raises(ValueError, match="negative"):
        rp.mean_exit_time(model, [2, 0], "b == 5")


@pytest.mark.slow
def test_a_long_thin_space_is_not_taken_for_a_broad_one():
    """The switch changes nothing, and the exit is very rare."""
    events = [("-> n", "15000"), ("n ->", "n"), ("-> g", "1 - g"), ("g ->", "g")]
    n = np.arange(1.0, 30_000)
    tau = rp.mean_exit_time(rp.JumpProcess(["n", "g"], events), [15_000, 0], "n == 0 or g < 0")
    assert tau.log_value == pytest.approx(log_time_down(0 * n + 15_000, n, 15_000), abs=1e-6)
