"""Fits under constraints, against SciPy's dense solution of the same problem."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxspline as js
from experiments.constrained import cases, oracle
from experiments.constrained.cases import KINDS, X
from experiments.constrained.exactness import misses

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
STEPS = cases.mixed(cases.steps, 8)
EVERYTHING = list(KINDS.values())[-1][0]


def assert_is_scipys(fit, y, options, x=X, rounding=1e-12, excess=1e-6):
    assert fit.ok.all()
    violation, more = misses(fit, y, options, x)
    assert violation < rounding
    assert more < excess


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_holds_and_is_the_least_squares_solution(kind):
    options, family = KINDS[kind]
    y = cases.mixed(family, 40)
    assert_is_scipys(js.fit(y, 10, x=X, **options), y, options)
    # The constraints bind: a free fit misses them.
    assert oracle.violation(js.fit(y, 10, x=X).spline[3].to_scipy(), options) > 1e-3


def test_float32_holds_a_long_straight_run_with_clustered_knots():
    options, family = KINDS["Increasing and concave"]
    y = cases.mixed(family, 40).astype(np.float32)
    assert_is_scipys(js.fit(y, 30, x=X, **options), y, options, rounding=2e-6, excess=1e-4)


@pytest.mark.parametrize(
    ("degree", "options"),
    [
        (0, {"shape": "decreasing", "bounds": (0.2, None), "ends": (0.9, None)}),
        (1, {"shape": "convex", "bounds": (0.1, 0.8)}),
        (2, {"shape": "concave", "end_slopes": (2.0, -0.5)}),
        (5, {"periodic": True, "ends": (None, 0.3)}),
    ],
)
def test_any_degree_with_weights_and_shuffled_repeated_x(degree, options):
    random = np.random.default_rng(degree)
    x = random.permutation(np.r_[0, 1, random.integers(0, 100, 198) / 99])
    y = np.array([np.interp(x, X, row) for row in STEPS]) + random.normal(0, 0.02, STEPS.shape)
    options = options | {"weights": random.uniform(0.5, 2, 200) * (np.abs(x - 0.6) > 0.05)}
    assert_is_scipys(
        js.fit(y, 8, x=x, degree=degree, gap_penalty=0, **options), y, options, x, 1e-9
    )


@pytest.mark.parametrize("options", [{"shape": "convex"}, {"periodic": True}], ids=str)
def test_no_nearby_knots_are_better_for_the_constrained_problem(options):
    y = cases.mixed(cases.pulses if "periodic" in options else cases.bowls, 3)
    fit = js.fit(y, 5, x=X, iterations=50, gap_penalty=0, **options)
    free = js.fit(y, 5, x=X, iterations=50, gap_penalty=0).spline.knots

    def rss(signal, knots):
        spline = oracle.constrained_spline(X, signal, np.sort(knots), **options)
        return np.sum((spline(X) - signal) ** 2)

    for signal, knots, least in zip(y, np.asarray(fit.spline.knots), fit.rss, strict=True):
        for move in 1e-4 * np.r_[np.eye(5)[1:-1], -np.eye(5)[1:-1]]:
            assert rss(signal, knots + move) > least * (1 - 1e-6)
    assert max(rss(*pair) / least for *pair, least in zip(y, free, fit.rss, strict=True)) > 1.02


def test_a_closed_curve_joins_smoothly_and_repeats():
    angle = 2 * np.pi * X
    points = (1 + 0.3 * np.cos(3 * angle + 1)) * np.array([np.cos(angle), np.sin(angle)])
    points += RANDOM.normal(0, 0.01, points.shape)
    bounds = [-np.inf, -0.9], None
    curve = js.fit_shared(points, 12, x=X, periodic=True, bounds=bounds).spline
    for channel, lower in enumerate((None, -0.9)):
        options = {"periodic": True, "bounds": (lower, None)}
        theirs = oracle.constrained_spline(X, points[channel], curve.knots[0], **options)
        np.testing.assert_allclose(curve.coefficients[channel], theirs.c, atol=1e-8)
    for order in range(3):
        derivative = curve.derivative(order)
        np.testing.assert_allclose(derivative(X - 3), derivative(X), atol=1e-9)
    first = curve[0].to_scipy()
    np.testing.assert_allclose(first(X + 2), jax.jit(lambda s: s(X))(curve)[0], atol=1e-12)
    np.testing.assert_allclose(
        curve.integral(-1.3, 2.4)[0], quad(first, -1.3, 2.4, limit=200)[0], 1e-6
    )
    assert js.Spline.from_scipy(first).periodic


def test_a_periodic_spline_survives_an_export():
    spline = js.Spline(np.array([0.0, 1, 3]), np.array([0.0, 2, 0]), periodic=True)
    data = jax.export.export(jax.jit(lambda each: each.derivative()))(spline).serialize()
    assert jax.export.deserialize(data).call(spline)(6.5) == 2


@pytest.mark.parametrize(
    "search",
    [
        lambda y, **options: js.fit(
            y, 7, init=[0.1, 0.31, 0.32, 0.6, 0.7], iterations=10, **options
        ),
        lambda y, **options: js.fit(y, 7, iterations=60, **options),
        lambda y, **options: js.fit_auto(y, 12, **options),
        lambda y, **options: js.fit_thorough(y, 7, rounds=2, **options),
    ],
    ids=["given", "second try", "auto", "thorough"],
)
def test_fixed_knots_stay_exactly_while_the_others_move(search):
    truth = np.interp(X, [0, 0.2137, 0.5, 0.8411, 1], [0, 1, 0, 1, 1]) + (X > 0.3)
    y = np.stack([truth + RANDOM.normal(0, 0.002, 200), np.ones(200)])
    fit = search(y, x=X, degree=1, fixed_knots=[0.5, 0.3, 0.3])
    for knots in np.asarray(fit.spline.knots):
        assert ((knots == 0.3).sum(), (knots == 0.5).sum()) == (2, 1)
    assert np.abs(fit.spline(X) - y).max() < 0.01
    assert fit.n_knots[0] == 7


def test_every_search_keeps_all_the_constraints():
    y = STEPS[:3]
    local = js.fit(y, 8, x=X, **EVERYTHING)
    thorough = js.fit_thorough(y, 8, x=X, rounds=1, **EVERYTHING)
    for fit in thorough, js.fit_auto(y, 16, x=X, **EVERYTHING):
        assert_is_scipys(fit, y, EVERYTHING)
    assert (thorough.rss < 1.001 * local.rss).all()


def test_a_list_takes_constraints_for_each_signal():
    fit = js.fit_many([STEPS[0], STEPS[1, :150], STEPS[2, :3]], 10, bounds=(0.05, [0.3, 0.4, 0.5]))
    assert fit.ok.tolist() == [True, True, False]
    assert fit.spline.coefficients[:2].max(axis=1).tolist() == [0.3, 0.4]


def test_a_target_under_a_shape_is_met_with_no_knot_to_spare():
    y = cases.steps(np.random.default_rng(1), 6)
    fit = js.fit_auto(y, 24, x=X, prdn=1, shape="increasing")
    assert (fit.status < js.Status.TARGET_MISSED).all()
    assert (np.linalg.norm(fit.spline(X) - y, axis=1) <= 0.01 * 200**0.5 * y.std(axis=1)).all()
    assert_is_scipys(fit, y, {"shape": "increasing"}, excess=1e-5)
    assert fit.n_knots.max() <= js.fit_auto(y, 24, x=X, prdn=1).n_knots.max() + 3
    falling = js.fit_auto(-y, 24, x=X, prdn=1, shape="increasing")
    assert (falling.status == js.Status.TARGET_MISSED).all()


def test_contradictions_are_a_status_and_spoil_no_other_signal():
    #         sound, an end over its bound, a falling start, NaN, a constant over its bound, flat
    first, slope = [0, 0.8, 0, 0, 0, 0], [0, 0, -1, np.nan, 0, 0]
    y = np.r_[STEPS[:4], [np.full(200, 2), np.zeros(200)]]
    fit = js.fit(y, 10, x=X, **EVERYTHING | {"ends": (first, None), "end_slopes": (slope, None)})
    names = [js.Status(int(status)).name for status in fit.status]
    assert names[1:4] == ["INFEASIBLE", "INFEASIBLE", "NOT_FINITE"]
    assert (names[5], fit.ok.tolist()) == ("FLAT", [True, False, False, False, True, True])
    assert np.isnan(fit.spline.coefficients[1:4]).all()
    assert fit.spline(1.0)[4] == 0.7
    np.testing.assert_allclose(fit.rss[0], js.fit(STEPS, 10, x=X, **EVERYTHING).rss[0], 1e-9)


def test_traced_contradictions_are_a_status():
    def status(upper, knot):
        options = {"bounds": (0.2, upper), "fixed_knots": knot, "end_slopes": (0.01, 0.02)}
        return js.fit(STEPS[0], 3, degree=1, init="uniform", iterations=0, **options).status

    found = jax.vmap(status)(np.array([9, 0.1, 9, 1]), np.array([50.0, 50, 250, 50]))
    assert found.tolist() == [js.Status.ITERATION_LIMIT, *[js.Status.INFEASIBLE] * 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "rising"}, "shape must be 'increasing' or"),
        ({"shape": ("convex", "concave")}, "both convex and concave"),
        ({"shape": "convex", "periodic": True}, "only a constant"),
        ({"shape": "convex", "degree": 0}, "degree` of 1 or more"),
        ({"periodic": True, "end_slopes": (0, 0)}, "takes no `end_slopes`"),
        ({"periodic": 24}, "True or False"),
        ({"bounds": (1, 0)}, r"in that order, got \(1, 0\)"),
        ({"bounds": 1}, "must be a pair"),
        ({"end_slopes": ([0, 1, 2], 0)}, "must have shape"),
        ({"fixed_knots": [199]}, "strictly between the ends of x, 0 and 199"),
        ({"fixed_knots": np.arange(1, 10)}, "at least 11; got 10"),
        ({"loss": "l1"}, "loss must be"),
        ({"loss_scale": 1}, "needs `loss="),
        ({"loss": "huber", "loss_scale": 0}, "above 0"),
        ({"bounds": (0, 1), "jacobian": "full"}, "plain least squares"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(STEPS, 10, **options)


@pytest.mark.parametrize("options", [{"periodic": True}, {"end_slopes": (4.0, None)}], ids=str)
def test_standard_errors_allow_for_equations(options):
    knots, given = [0, 0.3, 0.55, 0.8, 1], options | {"fixed_knots": [0.3]}
    truth = oracle.constrained_spline(X, np.sin(2 * np.pi * X) + np.sin(9 * X), knots, 2, **options)
    y = truth(X) + RANDOM.normal(0, 0.005, (400, 200))
    fit = js.fit(y, 5, x=X, degree=2, init=knots, iterations=20, **given)
    given.pop("periodic", None)
    errors = js.standard_errors(fit, y, x=X, **given)
    for values, error in (fit.spline.knots, errors.knots), (fit.spline(X), errors.curve):
        np.testing.assert_allclose(np.mean(error, 0), np.std(values, 0), rtol=0.12, atol=1e-12)
    with pytest.raises(js.InputError, match=r"made with .*fixed_knots"):
        js.standard_errors(fit, y, x=X)


def test_standard_errors_refuse_inequalities():
    for kind in "Increasing", "Bounds":
        with pytest.raises(js.InputError, match="do not hold"):
            js.standard_errors(js.fit(STEPS, 10, x=X, **KINDS[kind][0]), STEPS, x=X)


class TestLargestError:
    def test_every_sample_is_within_it_with_fewer_knots_than_least_squares_needs(self):
        y, bound = cases.waves(np.random.default_rng(2), 6), np.geomspace(1e-4, 1e-2, 6)
        fit = js.fit_auto(y, 32, x=X, max_error=bound)
        assert (np.abs(fit.spline(X) - y).max(axis=1) <= bound).all()
        np.testing.assert_allclose(fit.rss, np.sum((fit.spline(X) - y) ** 2, axis=1), 1e-9)
        plain = [js.fit_auto(y, 32, x=X, prdn=prdn) for prdn in np.geomspace(1e-3, 3, 16)]
        within = [np.abs(each.spline(X) - y).max(axis=1) <= bound for each in plain]
        fewest = np.where(within, [each.n_knots for each in plain], 99).min(axis=0)
        assert fit.n_knots.sum() < fewest.sum() < 6 * 32

    def test_the_count_is_the_least_possible_for_a_parabola(self):
        # A line comes within h² / 8 of x² over a length h, so n pieces reach 1 / (8 n²).
        pieces = np.array([2, 3, 5])
        bound = 1.15 / (8 * pieces**2)
        fit = js.fit_auto(np.tile(X**2, (3, 1)), 16, x=X, degree=1, max_error=bound, shape="convex")
        assert fit.n_knots.tolist() == (pieces + 1).tolist()

    def test_it_counts_each_sample_at_a_repeated_x_but_none_without_weight(self):
        x, y = np.repeat(X[::4], 4), np.tile([0.0, 0, 1, 9], 50) + np.repeat(np.sin(6 * X[::4]), 4)
        weights = np.tile([1, 5, 1, 0], 50)
        fit = js.fit_auto([y, y], 16, x=x, weights=weights, max_error=[0.51, 0.49])
        assert fit.status[0] != js.Status.TARGET_MISSED == fit.status[1]
        assert np.abs(fit.spline(x)[0] - y)[weights > 0].max() <= 0.51

    def test_it_holds_after_rounding_to_float32(self):
        y = 12 + cases.waves(np.random.default_rng(2), 6)
        with jax.enable_x64(False):
            fit = js.fit_auto(y, 32, x=X, max_error=2e-5)
            met = fit.status != js.Status.TARGET_MISSED
            assert np.abs(np.asarray(fit.spline(X)) - y)[np.asarray(met)].max() <= 2e-5

    def test_what_it_cannot_be_combined_with_is_an_error(self):
        for other in {"prdn": 1}, {"loss": "huber"}:
            with pytest.raises(js.InputError, match="max_error"):
                js.fit_auto(STEPS, max_error=0.1, **other)
        with pytest.raises(js.InputError, match="has no derivative"):
            jax.eval_shape(jax.grad(lambda y: js.fit_auto(y, max_error=0.1).rss), STEPS[0])
