import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import rarepath as rp
from rarepath.optics import LaserPDE, sample_walks

FIBRE = LaserPDE(c1=-0.05, c2=0.15, D=0.002, length=25.6, points=64)


@pytest.fixture(scope="module")
def walks():
    targets = np.linspace(-2.4, 2.4, 13)
    return sample_walks(FIBRE, [1, 0, 0], 10, n=50_000, dt=0.1, targets=targets, seed=1)


@pytest.mark.slow
def test_variance(walks):
    variance = np.mean(np.exp(walks.log_weights) * walks.x[:, 2] ** 2)
    assert variance / FIBRE.D == pytest.approx(37.6, rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("Xi", "tail", "tolerance"), [(0.5, 0.0686, 0.05), (1, 3.35e-4, 0.12), (1.5, 1.69e-7, 0.35)]
)
def test_near_tails(walks, Xi, tail, tolerance):
    assert walks.probability(f"abs(Xi) > {Xi}").value / tail == pytest.approx(1, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("Xi", "tail", "factor"), [(2, 2.44e-11, 2.5), (2.2, 9.98e-13, 5), (2.4, 1.18e-14, 4)]
)
def test_far_tails(walks, Xi, tail, factor):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few samples dominate")
        assert 1 / factor < walks.probability(f"abs(Xi) > {Xi}").value / tail < factor


@pytest.mark.slow
def test_the_density_has_unit_mass_and_is_even(walks):
    histogram = walks.density(np.linspace(-1.5, 1.5, 16))
    assert 0.2 * histogram.density.sum() == pytest.approx(1, abs=0.03)
    gap = histogram.density - histogram.density[::-1]
    assert (abs(gap) < 4 * np.hypot(histogram.stderr, histogram.stderr[::-1])).all()


def test_bias_changes_no_answer_for_a_moving_pulse_in_a_trap():
    weak = {"c0": 0.05, "c1": 0.008, "c2": 0.02, "d1": 0.037, "d2": 0.0075}
    pde = LaserPDE(**weak, D=0.01, length=4 * np.pi, points=64)
    plain, biased = (
        sample_walks(pde, [2, 0.4, 5.9], 2, n=n, dt=0.025, targets=targets, seed=n)
        for n, targets in [(8000, None), (1500, [6.85, 6.95])]
    )
    assert not plain.log_weights.any()
    assert biased.x[:, 2].mean() == pytest.approx(6.9, abs=0.03)
    first, second = plain.probability("Xi > 6.85"), biased.probability("Xi > 6.85")
    assert abs(first.value - second.value) < 3 * np.hypot(first.stderr, second.stderr)
    assert second.stderr < first.stderr


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    def run(executor):
        options = {"n": 700, "dt": 0.1, "targets": [0, 0.3, -0.3], "seed": 5}
        result = sample_walks(FIBRE, [1, 0, 0], 2, executor=executor, **options)
        return np.column_stack([result.x, result.log_weights])

    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(1, spawn) as process:
        assert np.array_equal(run(None), run(thread))
        assert np.array_equal(run(None), run(process))


def test_rival_pulses_are_counted():
    with pytest.warns(rp.AccuracyWarning, match="pulse was lost in"):
        result = sample_walks(FIBRE, [1, 0, 0], 50, n=40, dt=0.1, seed=1)
    assert 0 < result.lost == np.isnan(result.x[:, 2]).sum()


def test_an_event_with_an_unsampled_side_is_reported():
    def run(targets):
        return sample_walks(FIBRE, [1, 0, 0], 2, n=1000, dt=0.1, targets=targets, seed=1)

    one_side = run([0.3])
    half = one_side.probability("Xi > 0.3")
    with pytest.warns(rp.AccuracyWarning, match=r"Add targets there, such as -0\.3"):
        one_side.probability("abs(Xi) > 0.3")
    whole = run([-0.3, 0.3]).probability("abs(Xi) > 0.3")
    assert abs(whole.value - 2 * half.value) < 3 * np.hypot(whole.stderr, 2 * half.stderr)


def test_no_hits_give_a_bound():
    result = sample_walks(FIBRE, [1, 0, 0], 1, n=100, dt=0.1, seed=1)
    with pytest.warns(rp.AccuracyWarning, match="no hits"):
        assert result.probability("Xi > 2").upper_bound == pytest.approx(0.03, rel=0.02)
    with pytest.raises(ValueError, match="edges must be"):
        result.density(20)
    with pytest.raises(ValueError, match="Xi"):
        result.probability("xi > 2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pde": replace(FIBRE, D=0)}, "needs noise"),
        ({"x0": [1, 0]}, "x0 must have"),
        ({"x0": [-1, 0, 0]}, "A must be positive"),
        ({"T": 0}, "T must be positive"),
        ({"targets": []}, "targets must be"),
        ({"targets": np.arange(11)}, "targets must be"),
        ({"n": 1e12}, "GB of memory"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sample_walks(**{"pde": FIBRE, "x0": [1, 0, 0], "T": 1, "n": 10, "dt": 0.1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10, "dt": 1e-12, "targets": [1]}, r"limit is 1e\+12.*reduced model"),
        ({"n": 1e6, "dt": 1e-4}, r"limit is 1e\+12.*fewer runs"),
        ({"n": 1e12, "dt": 0.1}, "GB of memory"),
    ],
)
def test_a_job_that_cannot_be_done_is_refused_before_it_starts(options, message):
    with pytest.raises(ValueError, match=message):
        sample_walks(LaserPDE(D=0.01), [1, 0, 0], 1, **options)
