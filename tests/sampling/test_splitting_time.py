import _thread
import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rarepath as rp
from rarepath import _progress
from rarepath.flow.forcing import period_of
from rarepath.sampling import weighted_ensemble
from rarepath.sampling._ensemble import pilot, replicas

SIS, WELL = rp.systems.sis(R0=2, K=40), rp.systems.double_well(D=0.05)
DEATH = rp.JumpProcess(["n"], [({"n": -1}, "n")])

SPLIT = functools.partial(rp.splitting_exit_time, rtol=0.2, seed=1)


def assert_agrees(result, exact, bias=0.0):
    assert result.settled and result.stderr <= 0.2 * result.value
    assert abs(result.value - exact) < 3.5 * result.stderr + bias * exact


def test_resampling_keeps_the_weight_and_each_copy_its_share_on_average():
    rng, weights = np.random.default_rng(0), np.geomspace(0.5, 1e-9, 30)
    wanted = 40 * weighted_ensemble.demand(np.arange(30) // 3, weights, 1e-12)
    draws = [weighted_ensemble.resample(weights, wanted, rng) for _ in range(2000)]
    np.testing.assert_allclose([new.sum() for _, new in draws], weights.sum(), rtol=1e-12)
    shares = np.array([np.bincount(parents, new, 30) for parents, new in draws]) / weights
    assert (np.abs(shares.mean(axis=0) - 1) < 4 * shares.std(axis=0) / np.sqrt(2000) + 1e-9).all()


def test_demand_follows_the_order_of_the_scores_and_not_their_size():
    score, weights = np.array([3.0, 1, 2, 2]), np.array([0.01, 0.9, 0.05, 0.04])
    demand = weighted_ensemble.demand(np.exp(9 * score), weights, 0)
    np.testing.assert_allclose(demand / demand[1], [100, 1, 10, 10])


@pytest.mark.slow
def test_error_bars_cover():
    exact = rp.mean_exit_time(SIS, 20, "I == 0").value
    runs = [rp.splitting_exit_time(SIS, 20, "I == 0", rtol=0.2, seed=seed) for seed in range(10)]
    misses = np.array([(run.value - exact) / run.stderr for run in runs])
    assert 0.4 < np.sqrt(np.mean(misses**2)) < 1.7  # chance leaves this range once in 200


@pytest.mark.slow
def test_a_forced_well_beside_a_bystander_in_other_units():
    drift = "x - x**3 + 0.1*sin(3*t)"
    period, line = 2 * np.pi / 3, rp.SDE({"x": drift}, D=0.05)
    left = rp.fokker_planck(line, -1, [0, 9 * period, 10 * period], box=(-2, 1), until="x >= 1")
    model = rp.SDE({"x": drift, "y": "-y"}, D=0.05, sigma=[1, 1e6])
    result = rp.splitting_exit_time(model, [-1, 0], "x**3 >= 1", rtol=0.2, seed=1)
    assert_agrees(result, period / np.diff(left.exited)[-1])
    assert result.scheme == "heun"


def test_a_start_beside_the_region_that_seldom_falls_into_the_well():
    result = rp.splitting_exit_time(WELL, 0.55, "x >= 0.8", rtol=0.2, seed=2)
    assert_agrees(result, rp.mean_exit_time(WELL, 0.55, "x >= 0.8").value)


def test_an_exit_that_is_not_rare():
    result = rp.splitting_exit_time(DEATH, 20, "n == 0", rtol=0.2, seed=3)
    assert_agrees(result, np.sum(1 / np.arange(1, 21)))
    assert rp.splitting_exit_time(DEATH, 0, "n == 0").value == 0


@pytest.mark.slow
def test_a_well_on_the_way_is_timed_by_itself():
    wells = rp.SDE({"x": "-x*(x**2 - 1)*(x**2 - 4)/4"}, D=0.08)
    time = rp.splitting_exit_time(wells, -2, "x >= 2", rtol=0.2, seed=4)
    assert abs(time.value - rp.mean_exit_time(wells, -2, "x >= 2").value) < 3 * time.stderr


@pytest.mark.slow
def test_a_well_that_few_paths_visit_can_set_the_mean():
    events = [("n -> 2 n", "2.6*n*(n - 1)/N"), ("n -> 0", "n + n*(n - 1)*(n - 2)/N^2")]
    colony = rp.JumpProcess(["n"], events, params={"N": 60})
    time, exact = (ask(colony, 8, "n == 0") for ask in (SPLIT, rp.mean_exit_time))
    assert exact.value > 100  # five paths in a million find the well, and the rest last for 3
    assert abs(time.value - exact.value) < 3 * time.stderr


@pytest.mark.slow
def test_the_survivor_of_two_competitors_holds_a_well_on_a_face():
    events = [("A -> 2 A", "2*A"), ("A -> 0", "A + A*(A + B/2)/K")]
    events += [("B -> 2 B", "2*B"), ("B -> 0", "B + B*(B + A/2)/K")]
    model = rp.JumpProcess(["A", "B"], events, params={"K": 60})
    time, exact = (ask(model, [40, 40], "B == 0") for ask in (SPLIT, rp.mean_exit_time))
    assert abs(time.value - exact.value) < 3 * time.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "D", "until"), [(0.02, 0.45, "x >= 6"), (0.6, 0.12, "x >= 25")])
def test_more_wells_than_can_be_joined_are_warned_of(monkeypatch, tilt, D, until):
    monkeypatch.setattr(pilot, "_MOST_LAGS", 300)  # each well holds for far longer still
    row = rp.SDE({"x": f"{tilt} - sin(x)"}, D=D)
    with pytest.warns(rp.AccuracyWarning, match=r"not settled.*near x = "):
        assert not rp.splitting_exit_time(row, 0.3, until, rtol=0.9, seed=4).settled


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "D", "x0", "until"),
    [
        ("0.6 - sin(x)", 0.12, 0.6, "x >= 6"),
        ("cot(x)/2 - 6*sin(x)*cos(x)", 1, 0.1, "x >= pi/2"),
    ],
    ids=["uphill", "beyond a pole"],
)
def test_a_row_of_wells_that_do_not_matter_brings_no_warning(drift, D, x0, until):
    time, exact = (ask(rp.SDE({"x": drift}, D=D), x0, until) for ask in (SPLIT, rp.mean_exit_time))
    assert_agrees(time, exact.value)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-30, 1e-9, 1e-4])
def test_a_slow_event_counts_for_what_it_is_worth(rate):
    events = [
        ("0 -> n", "1"),
        ("n -> 0", "2*up*(n > 0)"),
        ("up -> 0", "f*up"),
        ("0 -> up", "(1 - up)/20"),
    ]
    queue = rp.JumpProcess(["n", "up"], events, params={"f": rate})
    time = rp.splitting_exit_time(queue, [0, 1], "n >= 30", seed=1)
    exact = rp.mean_exit_time(queue, [0, 1], "n >= 30")
    assert abs(time.value - exact.value) < 3 * time.stderr

    chance = rp.exit_probability(queue, [0, 1], "n >= 30", 40, when="anytime", seed=1)
    exact = rp.master_equation(queue, [0, 1], [0, 40], until="n >= 30").exited[-1]
    assert abs(chance.value - exact) < 3 * chance.stderr


@pytest.mark.slow
def test_forcing_that_is_not_periodic_is_reported():
    model = rp.JumpProcess(["n"], [({"n": 1}, "5 + t/100"), ({"n": -1}, "n")])
    with pytest.warns(rp.AccuracyWarning, match="not periodic"):
        rp.splitting_exit_time(model, 5, "n >= 16", rtol=0.5, seed=5)


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        ("0", 0),
        ("a*t", 0),
        ("sign(cos(2*pi*t/P))", 4),
        ("sin(2*pi*t/P) + cos(x - 2*pi*t/6)**2", 12),
        ("sin(t) + sin(sqrt(2)*t)", None),
        ("sin(t**2)", None),
        ("exp(-t)*sin(t)", None),
    ],
)
def test_periods(forcing, period):
    model = rp.SDE({"x": f"-x + {forcing}"}, D=1, params={"a": 0, "P": 4})
    assert period_of(model) == pytest.approx(period)


@pytest.mark.slow
def test_workers_that_are_sent_copies_give_the_same_answer():
    class Remote(ThreadPoolExecutor):
        def submit(self, function, batch):
            return super().submit(function, pickle.loads(pickle.dumps(batch)))

    options = {"rtol": 0.5, "seed": 6, "score": "-I**2"}
    with Remote(3) as pool:
        there = rp.splitting_exit_time(SIS, 20, "I == 0", executor=pool, **options)
    here = rp.splitting_exit_time(SIS, 20, "I == 0", **options)
    assert (there.value, there.stderr, there.steps) == (here.value, here.stderr, here.steps)


def test_ctrl_c_keeps_the_finished_replicas_and_progress_is_shown(ctrl_c, monkeypatch, capsys):
    def interrupting(replica, effort, work=replicas.Replica.work):
        work(replica, effort)
        if replica.first == 7 and not replica.going:
            _thread.interrupt_main()

    monkeypatch.setattr(replicas.Replica, "work", interrupting)
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setenv("RAREPATH_PROGRESS", "1")
    with pytest.raises(KeyboardInterrupt) as stop:
        rp.splitting_exit_time(DEATH, 20, "n == 0", seed=7)
    assert 4 <= stop.value.partial.replicas < 16
    assert stop.value.partial.value == pytest.approx(np.sum(1 / np.arange(1, 21)), rel=0.1)
    shown = capsys.readouterr().err
    assert "splitting" in shown and "paths" not in shown


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": 10}, "below 1"),
        ({"dt": 0.1}, "for SDEs only"),
        ({"score": "J"}, "score"),
        ({"executor": 3}, "executor must be"),
        ({"max_steps": 1e4}, "step budget"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        rp.splitting_exit_time(SIS, 20, "I == 0", **changes)
