import re
import warnings

import numpy as np
import pytest
from scipy import stats

import rarepath as rp
from rarepath.models.regions import Region
from rarepath.sampling import importance, weights
from rarepath.sampling._importance import routes as _routes
from rarepath.sampling._importance.sampler import Sampler

OU = rp.systems.ornstein_uhlenbeck(D=0.1)
PLANE = rp.SDE({"x": "-x", "y": "-y"}, D=0.1)
QUEUE = rp.JumpProcess(["n"], [({"n": 1}, "1"), ({"n": -1}, "0.025*n")])

# After 100 Euler steps of 0.01 from 0, the Ornstein-Uhlenbeck chain is exactly this Gaussian.
CHAIN = stats.norm(scale=np.sqrt(0.1 * 0.01 * np.sum(0.99 ** (2 * np.arange(100)))))
PROCESS = stats.norm(scale=np.sqrt(0.05 * (1 - np.exp(-2))))

# Far into a tail, that chain is not the equation, and the package says so.
about_the_chain = pytest.mark.filterwarnings("ignore:The step biases")


def assert_close(result, exact, accuracy, bias=0.0):
    """The error bar is as small as stated, and honest, apart from a time step's bias."""
    assert result.stderr < accuracy * result.value
    assert abs(result.value - exact) < 4 * result.stderr + bias * exact


@pytest.mark.parametrize(
    ("level", "exact"),
    [(0.5, 0.008269386497754655), (1.25, 1.0363177085479369e-09), (1.925, 1.3825910493875197e-20)],
)
@about_the_chain
def test_ornstein_uhlenbeck_tails(level, exact):
    assert CHAIN.sf(level) == pytest.approx(exact, rel=1e-9, abs=0)
    assert_close(rp.exit_probability(OU, 0, f"x > {level}", 1, dt=0.01, seed=1), exact, 0.04)


@about_the_chain
def test_the_logarithm_survives_underflow():
    result = rp.exit_probability(OU, 0, "x > 10", 1, dt=0.01, seed=2)
    assert result.log_value == pytest.approx(CHAIN.logsf(10), abs=0.35)


@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100():
    thetas = importance.noise_means(OU, rp.shoot(OU, 0, 1.5, 1), 0.01, 100)[None]
    event, covered = Region(OU, "x > 1.5", "event"), 0
    for seed in range(2000):
        sampler = Sampler(OU, np.zeros(1), 1, 100, None, np.random.default_rng(seed), None)
        job = sampler.run_mixture, lambda paths: event.contains(paths.x), 2000, thetas, np.ones(1)
        run, _, doubted = importance.importance_sampling(*job)
        covered += abs(run.value - CHAIN.sf(1.5)) < 1.96 * run.stderr and not doubted
    assert covered / 2000 == pytest.approx(0.95, abs=0.015)  # three standard errors


@pytest.mark.parametrize("event", ["x**2 > 1.44", "x < -1.2 or x > 1.2", "abs(x) > 1.2"])
@about_the_chain
def test_both_sides_are_found(event):
    assert_close(rp.exit_probability(OU, 0, event, 1, dt=0.01, seed=3), 2 * CHAIN.sf(1.2), 0.04)


@pytest.mark.parametrize(
    ("event", "exact"),
    [
        ("x**2 + y**2 > 2", np.exp(-1 / CHAIN.var())),
        ("x > 1 and y > 0.5", CHAIN.sf(1) * CHAIN.sf(0.5)),
    ],
)
@about_the_chain
def test_a_ring_of_routes_and_a_corner(event, exact):
    assert_close(rp.exit_probability(PLANE, [0, 0], event, 1, dt=0.01, seed=4), exact, 0.1)


@pytest.mark.parametrize(("low", "high"), [(1, 1.1), (-1.01, -1), (0.1, 0.11)])
def test_a_narrow_window(low, high):
    result = rp.exit_probability(OU, 0, f"{low} < x < {high}", 1, dt=0.01, seed=17)
    assert_close(result, CHAIN.cdf(high) - CHAIN.cdf(low), 0.1)


@about_the_chain
def test_a_small_disc_is_sought_from_paths_of_its_own_size(monkeypatch):
    routes, follow = [], _routes.follow
    monkeypatch.setattr(_routes, "follow", lambda *job: routes.append(follow(*job)) or routes[-1])
    result = rp.exit_probability(PLANE, [0, 0], "(x - 1.5)**2 + y**2 < 0.2", 1, dt=0.01, seed=1)
    assert_close(result, stats.ncx2.cdf(0.2 / CHAIN.var(), 2, 1.5**2 / CHAIN.var()), 0.1)
    assert all(route.converged for route in routes)


@pytest.mark.slow
def test_mirror_paths_are_both_counted():
    model, options = rp.systems.maier_stein(D=0.045), {"dt": 0.04, "scheme": "heun", "seed": 5}
    naive = rp.exit_probability(model, [-1, 0], "x > 0", 4, n=3e6, method="naive", **options)
    biased = rp.exit_probability(model, [-1, 0], "x > 0", 4, **options)
    assert abs(biased.value - naive.value) < 4 * np.hypot(biased.stderr, naive.stderr)
    assert np.hypot(biased.stderr, naive.stderr) < 0.06 * naive.value


@about_the_chain
def test_degenerate_noise_and_forcing():
    model = rp.SDE({"x": "v", "v": "cos(t)"}, D=0.01, sigma=[0, 1])
    t = np.arange(200) * 0.01
    lever = 0.01 * (199 - np.arange(200))  # how far each step's change of v has moved x by the end
    exact = stats.norm(0.01 * np.cos(t) @ lever, np.sqrt(1e-4 * lever @ lever)).sf(2.5)
    assert_close(rp.exit_probability(model, [0, 0], "x > 2.5", 2, dt=0.01, seed=6), exact, 0.04)


@pytest.mark.parametrize("method", ["importance", "splitting"])
def test_brownian_maximum_by_reflection(method):
    result = rp.exit_probability(
        rp.SDE({"x": 0}, D=1), 0, "x > 5", 1, dt=1e-3, when="anytime", method=method, seed=7
    )
    assert_close(result, 2 * stats.norm.sf(5), 0.15 if method == "splitting" else 0.04)


@pytest.mark.parametrize("method", ["importance", "splitting"])
@pytest.mark.parametrize("when", ["end", "anytime"])
@pytest.mark.slow
def test_double_well_against_the_backward_equation(method, when):
    model = rp.systems.double_well(D=0.04)
    question = {"g": "x > 0"} if when == "end" else {"g": 0, "until": "x > 0", "on_exit": 1}
    exact = rp.backward_fokker_planck(model, times=[0, 6], box=(-2.5, 2.5), **question).at(-1)[-1]
    result = rp.exit_probability(model, -1, "x > 0", 6, dt=0.005, when=when, method=method, seed=8)
    assert_close(result, exact, 0.07, bias=0.01)


def test_splitting_with_tied_counts():
    result = rp.exit_probability(
        QUEUE, 40, "n >= 80", 100, method="splitting", when="anytime", seed=9
    )
    assert_close(result, 2.985961e-7, 0.1)


@pytest.mark.slow
def test_splitting_is_unbiased_with_few_paths_and_a_poor_score():
    options = {"n": 256, "method": "splitting", "score": "-abs(n - 7)"}
    exact = stats.poisson(40 * (1 - np.exp(-0.125))).sf(6)
    runs = [rp.exit_probability(QUEUE, 0, "n >= 7", 5, seed=s, **options) for s in range(24)]
    values, errors = np.array([(run.value, run.stderr) for run in runs]).T
    assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(24)
    assert errors.mean() == pytest.approx(values.std(), rel=0.4)


def test_naive_sampling_of_a_jump_process():
    result = rp.exit_probability(QUEUE, 0, "n >= 7", 5, method="naive", seed=10)
    assert_close(result, stats.poisson(40 * (1 - np.exp(-0.125))).sf(6), 0.03)
    assert result.ess == pytest.approx(result.hits)


def test_a_common_event_needs_no_bias():
    assert_close(rp.exit_probability(OU, 0, "x > -0.1", 1, dt=0.01, seed=11), CHAIN.sf(-0.1), 0.01)


def test_no_hits_give_a_bound():
    with pytest.warns(rp.AccuracyWarning, match="no hits.*upper bound"):
        result = rp.exit_probability(OU, 0, "x > 2", 1, n=1000, dt=0.01, method="naive", seed=12)
    assert result.upper_bound == result.stderr == pytest.approx(1 - 0.05 ** (1 / 1000))


def test_too_much_bias_is_noticed():
    with pytest.warns(rp.AccuracyWarning, match="few samples dominate"):
        result = rp.exit_probability(OU, 0, "x > 1.5", 1, dt=0.01, strength=2, seed=13)
    assert result.upper_bound > CHAIN.sf(1.5)


def test_balance_heuristic_is_the_ratio_to_the_mixture():
    ratios = np.array([[1, 4.0], [0.5, 1e-300]])
    expected = 1 / (ratios @ [0.25, 0.75])
    np.testing.assert_allclose(np.exp(weights.mixture_weights(np.log(ratios), [10, 30])), expected)


@pytest.mark.parametrize(
    "event", ["(x - 1)**3 >= 0", "heaviside(x - 1) > 0.7", "log(x) > 0", "1/x < 1 and x > 0"]
)
@pytest.mark.parametrize("method", ["importance", "splitting"])
def test_the_spelling_of_a_half_line_does_not_matter(event, method):
    result = rp.exit_probability(OU, 0, event, 1, n=4000, method=method, seed=18)
    assert_close(result, PROCESS.sf(1), 0.15)


@pytest.mark.parametrize(
    ("event", "score", "other_side"),
    [
        ("abs(x) > 1.1", "x", 1.1),
        ("x**2 > 1.21", "x", 1.1),
        ("x > 1.1 or exp(-40*x) > exp(42)", None, 1.05),
    ],
)
@pytest.mark.slow
def test_splitting_finds_the_side_that_its_score_misses(event, score, other_side):
    result = rp.exit_probability(OU, 0, event, 1, n=4000, method="splitting", score=score, seed=19)
    assert_close(result, PROCESS.sf(1.1) + PROCESS.sf(other_side), 0.15)


@about_the_chain
@pytest.mark.filterwarnings("ignore:A few samples")
@pytest.mark.slow
def test_intervals_cover_when_the_score_sees_an_arc_of_a_ring():
    options = {"n": 2048, "dt": 0.05, "method": "splitting", "score": "x"}
    exact = np.exp(-0.5 / (0.005 * np.sum(0.95 ** (2 * np.arange(20)))))
    runs = [
        rp.exit_probability(PLANE, [0, 0], "x**2 + y**2 > 1", 1, seed=seed, **options)
        for seed in range(20)
    ]
    trusted = [run for run in runs if run.upper_bound is None]
    assert len(trusted) >= 15
    assert sum(abs(run.value - exact) > 2.04 * run.stderr for run in trusted) <= 3


@pytest.mark.slow
@about_the_chain
def test_intervals_cover_or_there_is_a_warning_for_a_flattened_sphere():
    names = [f"x{i}" for i in range(6)]
    model, variance = rp.SDE({x: f"-{x}" for x in names}, D=0.1), 0.005 * (1 - 0.95**40) / 0.0975
    event = f"x0**2 + 0.7*({' + '.join(f'{x}**2' for x in names[1:])}) > 2.5"
    exact = stats.chi2(5).expect(
        lambda s: stats.chi2.sf(2.5 / variance - 0.7 * s, 1), ub=300, epsabs=0
    )
    poles = [rp.shoot(model, [0] * 6, [side * 2.5**0.5] + [0] * 5, 1) for side in (1, -1)]
    with pytest.warns(rp.AccuracyWarning, match="splitting"):
        runs = [
            rp.exit_probability(model, [0] * 6, event, 1, dt=0.05, controls=poles, seed=seed)
            for seed in range(40)
        ]
    assert sum(not run.upper_bound and abs(run.value - exact) > 2 * run.stderr for run in runs) <= 2
    advised = rp.exit_probability(model, [0] * 6, event, 1, dt=0.05, method="splitting", seed=20)
    assert_close(advised, exact, 0.25)


@pytest.mark.parametrize(("flattening", "radius"), [(0.8, 5), (0.95, 7)])
@pytest.mark.slow
def test_intervals_cover_on_an_ellipse_whose_flanks_are_nearly_as_likely(flattening, radius):
    def beyond(angle):
        return np.exp(-(radius**2) / 2 / (np.cos(angle) ** 2 + flattening * np.sin(angle) ** 2))

    exact = beyond(np.linspace(0, np.pi, 1000, endpoint=False)).mean()
    walk, event = rp.SDE({"x": 0, "y": 0}, D=1), f"x**2 + {flattening}*y**2 > {radius**2}"
    runs = [rp.exit_probability(walk, [0, 0], event, 1, dt=0.1, seed=seed) for seed in range(12)]
    errors = np.array([(run.value - exact) / run.stderr for run in runs])
    assert max(run.stderr for run in runs) < 0.1 * exact
    assert abs(errors.mean()) < 1  # with controls to the two poles alone, it is below −2.5
    assert (np.abs(errors) > 2).sum() <= 3


def test_a_density_covers_the_flanks_of_an_ellipse():
    edges, angle = np.arange(30, 51, 4.0), np.linspace(0, np.pi, 1000, endpoint=False)[:, None]
    exact = -np.diff(np.exp(-edges / 2 / (1 - 0.1 * np.sin(angle) ** 2)).mean(axis=0)) / 4
    walk = rp.SDE({"x": 0, "y": 0}, D=1)
    found = rp.sample_density(walk, [0, 0], "x**2 + 0.9*y**2", 1, edges, dt=0.1, seed=0)
    assert (found.stderr < 0.15 * exact).all()
    assert (np.abs(found.density - exact) < 4 * found.stderr).all()


@pytest.mark.slow
def test_a_continuum_of_routes_is_covered_or_noticed():
    names = [f"x{i}" for i in range(6)]
    walk, event = (
        rp.SDE(dict.fromkeys(names, 0), D=1),
        f"{' + '.join(x + '**2' for x in names)} > 81",
    )
    with warnings.catch_warnings(action="ignore", category=rp.AccuracyWarning):
        runs = [
            rp.exit_probability(walk, [0] * 6, event, 1, dt=0.1, seed=seed) for seed in range(3)
        ]
    for run in runs:
        assert run.upper_bound or abs(run.value - stats.chi2.sf(81, 6)) < 3 * run.stderr


@pytest.mark.slow
@about_the_chain
def test_intervals_cover_when_the_boundary_is_flat_and_the_drift_is_curved():
    # In Euler's chain x is a normal variate plus a sum of squares of others, whose tail follows
    # from inverting its generating function, as benchmarks/error_bars.py does.
    model, exact = rp.SDE({"x": "0.17*y**2", "y": 0}, D=1), 2.21871e-9
    runs = [rp.exit_probability(model, [0, 0], "x > 6", 1, dt=0.05, seed=s) for s in range(4)]
    for run in runs:
        assert_close(run, exact, 0.04)


@pytest.mark.parametrize("when", ["end", "anytime"])
@pytest.mark.slow
def test_a_step_that_biases_the_tail_is_reported_with_one_that_does_not(when):
    question = {"g": "x > 1.5"} if when == "end" else {"g": 0, "until": "x > 1.5", "on_exit": 1}
    exact = rp.backward_fokker_planck(OU, times=[0, 1], box=(-2, 2), **question).at(0)[-1]
    with pytest.warns(rp.AccuracyWarning, match="step biases the probability") as caught:
        rp.exit_probability(OU, 0, "x > 1.5", 1, dt=0.02, when=when, seed=22)
    advised = float(re.search(r"Use dt=(\S+)", str(caught[0].message))[1])
    for dt, scheme in ((advised, "euler"), (None, "heun")):
        result = rp.exit_probability(OU, 0, "x > 1.5", 1, n=5000, dt=dt, when=when, seed=22)
        assert_close(result, exact, 0.07, bias=0.04)
        assert result.scheme == scheme and result.dt <= (dt or 0.05)


def test_the_density_has_its_step_checked_or_chosen():
    edges = np.linspace(1, 2, 6)
    with pytest.warns(rp.AccuracyWarning, match="step biases the density"):
        rp.sample_density(OU, 0, "x", 1, edges, dt=0.02, seed=23)
    result = rp.sample_density(OU, 0, "x", 1, edges, seed=23)
    assert (np.abs(result.density + np.diff(PROCESS.sf(edges)) / 0.2) < 4 * result.stderr).all()
    assert result.scheme == "heun"


def test_a_jump_process_is_split_by_default():
    result = rp.exit_probability(QUEUE, 0, "n >= 15", 5, seed=24)
    assert_close(result, stats.poisson(40 * (1 - np.exp(-0.125))).sf(14), 0.1)
    assert result.dt is None


@pytest.mark.parametrize("quantity", ["x", "x**2"])
@about_the_chain
def test_density_far_into_the_tails(quantity):
    edges = np.linspace(-2, 2, 21) if quantity == "x" else np.linspace(0, 3, 11)
    result = rp.sample_density(OU, 0, quantity, 1, edges, dt=0.01, seed=14)
    tails = CHAIN.sf(np.abs(edges)) if quantity == "x" else 2 * CHAIN.sf(np.sqrt(edges))
    exact = np.abs(np.diff(tails)) / np.diff(edges)
    assert (np.abs(result.density - exact) < 4 * result.stderr).all()
    assert (result.stderr < 0.1 * exact).all()


def test_a_density_that_would_never_finish_is_refused():
    with pytest.raises(ValueError, match=r"2e\+16 steps.*the limit is 1e\+11"):
        rp.sample_density(OU, 0, "x", 1, [0, 1], dt=1e-12)


def test_thin_bins_are_reported():
    with pytest.warns(rp.AccuracyWarning, match="bins.*unreliable"):
        rp.sample_density(OU, 0, "x", 1, np.linspace(-0.1, 0.1, 200), n=500, dt=0.01, seed=15)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (OU, {"method": "smart"}, "method must be"),
        (OU, {"when": "later"}, "when must be"),
        (OU, {"T": 0}, "T must be positive"),
        (OU, {"event": "x == 1"}, "probability zero"),
        (OU, {"score": "x"}, "score is for"),
        (OU, {"method": "naive", "strength": 2}, "are for method='importance'"),
        (OU, {"controls": [[0, 1]]}, "list of this model's paths"),
        (OU, {"method": "splitting", "n": 10}, "at least 128"),
        (OU, {"dt": 1e-9}, "max_steps"),
        (QUEUE, {"dt": None, "event": "n > 9", "method": "importance"}, "use method='splitting'"),
    ],
)
def test_bad_input(model, changes, message):
    with pytest.raises(ValueError, match=message):
        rp.exit_probability(model, 0, **{"event": "x > 1", "T": 1, "dt": 0.01} | changes)


def test_an_event_out_of_reach_is_reported():
    with pytest.raises(rp.ConvergenceError, match="noise can reach"):
        rp.exit_probability(OU, 0, "x**2 < -1", 1, dt=0.01, seed=16)
