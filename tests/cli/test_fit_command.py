"""Every fit here is of one column with 33 to 64 distinct x, so that they share their programs."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.interpolate import BSpline, make_lsq_spline

from tests.cli.files import listing, record

TRUTH = BSpline([2, 2, 2, 2, 4.3, 5.1, 8.6, 10, 10, 10, 10], [0, 3, -2, 4, -1, 2, 1], 3)


def table(x, y):
    Path("t.csv").write_text(
        "depth,heat\n" + "".join(f"{a},{b}\n" for a, b in zip(x, y, strict=True))
    )


def spline_of(fit):
    return BSpline(np.pad(fit["knots"], 3, "edge"), fit["coefficients"], fit["degree"])


@pytest.fixture
def rows():
    """A noisy spline in shuffled rows, with one to three at each x."""
    rng = np.random.default_rng(0)
    x = rng.permutation(np.repeat(np.linspace(2, 10, 60), rng.integers(1, 4, 60)))
    y = TRUTH(x) + 0.02 * rng.standard_normal(len(x))
    table([*x, 3.0, ""], [*y, "", 99.0])
    return x, y


def test_unsorted_and_repeated_x_get_the_least_squares_spline_of_all_rows(run, rows):
    x, y = rows
    report = run("fit t.csv --knots 5 --json --plot fit.png").json
    (fit,) = report["fits"]
    assert (report["x"], fit["y"], fit["rows"]) == ("depth", "heat", len(x))
    np.testing.assert_allclose(fit["knots"], np.unique(TRUTH.t), atol=0.1)
    order = np.argsort(x)
    best = make_lsq_spline(x[order], y[order], spline_of(fit).t)
    np.testing.assert_allclose(fit["coefficients"], best.c, atol=1e-7)
    error = best(x) - y
    expected = error @ error, np.mean(error**2), np.abs(error).max(), 100 * error.std() / y.std()
    np.testing.assert_allclose(
        [fit[k] for k in ("rss", "mse", "max_error", "prdn")], expected, 1e-5
    )
    assert imread("fit.png").std() > 0


def test_auto_finds_the_number_of_knots(run, rows):
    assert len(run("fit t.csv --knots auto --json").json["fits"][0]["knots"]) == 5


def test_an_error_target_counts_the_scatter_at_each_x(run):
    x = np.repeat(np.linspace(2, 10, 60), 2)
    y = TRUTH(x) + np.tile([-0.1, 0.1], 60)
    table(x, y)
    floor = 100 * 0.1 / y.std()
    (loose,) = run(f"fit t.csv --prdn {8 * floor} --json").json["fits"]
    (tight,) = run(f"fit t.csv --prdn {1.001 * floor} --json").json["fits"]
    assert len(loose["knots"]) < len(tight["knots"]) == 5
    assert np.std(spline_of(tight)(x) - y) <= 1.001 * 0.1
    assert "no knot count" in run(f"fit t.csv --prdn {0.9 * floor}", status=1).err


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_error_does_not_depend_on_the_unit(run, rows, scale):
    (plain,) = run("fit t.csv --prdn 5 --json").json["fits"]
    table(rows[0], scale * rows[1])
    (scaled,) = run("fit t.csv --prdn 5 --json").json["fits"]
    assert scaled["prdn"] == pytest.approx(plain["prdn"], rel=1e-3)


def test_printed_knots_keep_their_digits_far_from_zero(run):
    x = np.linspace(2, 10, 50)
    table(x + 1.7e9, TRUTH(x))
    line = next(line for line in run("fit t.csv --knots 5").out.splitlines() if "Knots" in line)
    knots = np.array(line.split()[1:], float) - 1.7e9
    np.testing.assert_allclose(knots, np.unique(TRUTH.t), atol=1e-4)


def test_a_part_of_a_record_is_fitted_in_seconds_and_its_unit(run):
    x = np.arange(120) / 6
    record("a", np.rint(200 * np.column_stack([0 * x, TRUTH(x.clip(2, 10))])), fs=6)
    outcome = run("fit a --columns II --start 2 --end 10.1 --knots 5 --json")
    assert outcome.err == ""
    np.testing.assert_allclose(
        spline_of(outcome.json["fits"][0])(x[12:61]), TRUTH(x[12:61]), 0, 0.01
    )


@pytest.mark.parametrize("knots", ["5", "auto"])
def test_a_constant_column_without_x_is_fitted_exactly(run, knots):
    np.save("flat.npy", np.full(40, 2.5))
    (fit,) = run(f"fit flat.npy --knots {knots} --json").json["fits"]
    assert (fit["knots"][0], fit["knots"][-1], fit["prdn"]) == (0, 39, 0)
    np.testing.assert_allclose(fit["coefficients"], 2.5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--knots 59", "60 distinct x values, and this spline needs 61"),
        ("--knots many", "--knots must be auto or a count"),
        ("--knots 5 --prdn 3", "leave out --knots or --prdn"),
        ("--prdn -1", "--prdn must be a finite number"),
        ("--start 3", "a table is fitted whole"),
        ("--columns depth,cold", "cold"),
        ("--plot t.csv --force", "--plot must end in"),
    ],
)
def test_a_bad_request_is_named(run, rows, flags, message):
    assert message in run(f"fit t.csv {flags}", status=1).err
    assert listing() == ["t.csv"]


def test_constraints_and_a_robust_loss_hold_and_leave_out_the_standard_errors(run):
    x = np.linspace(2, 10, 60)
    y = np.tanh(x - 6) + np.random.default_rng(0).normal(0, 0.02, 60)
    table(x, np.where(np.arange(60) == 20, 50, y))
    flags = "--shape increasing --bounds -0.95, --fixed-knots 6 --end-slopes ,0 --loss cauchy"
    result = run(f"fit t.csv {flags} --json --plot fit.png")
    (fit,) = result.json["fits"]
    assert np.abs(spline_of(fit)(x) - np.tanh(x - 6)).max() < 0.06
    assert (np.diff(fit["coefficients"]) >= 0).all()
    assert (min(fit["coefficients"]), fit["knots"].count(6)) == (-0.95, 1)
    assert abs(spline_of(fit)(10, 1)) < 1e-12
    assert set(fit["knot_errors"]) == {None}
    assert "do not hold with --shape and --bounds and --loss" in result.err


def test_a_periodic_fit_meets_a_largest_error_or_says_that_it_cannot(run):
    x = np.linspace(2, 10, 60)
    table(x, np.cos(np.pi * x / 4))
    spline = spline_of(run("fit t.csv --periodic --max-error 0.001 --json").json["fits"][0])
    assert np.abs(spline(x) - np.cos(np.pi * x / 4)).max() <= 0.001
    np.testing.assert_allclose(spline(2, 2), spline(10, 2), atol=1e-10)
    table(x, x)
    assert "that --max-error" in run("fit t.csv --periodic --max-error 1", status=1).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bounds 1", "--bounds takes two numbers"),
        ("--bounds 2,1", "--bounds must be (lower, upper)"),
        ("--end-slopes nan,1", "--end-slopes takes two numbers"),
        ("--fixed-knots 3,,4", "--fixed-knots takes numbers"),
        ("--fixed-knots 3,4 --knots 3", "--knots counts both ends and the 2 --fixed-knots"),
        ("--shape convex --shape concave", "--shape cannot be both"),
        ("--max-error 1 --knots 5", "leave out --knots or --max-error"),
        ("--max-error 1 --loss huber", "--max-error counts the outliers that --loss ignores"),
    ],
)
def test_a_wrong_constraint_is_named_by_its_flag(run, rows, flags, message):
    assert message in run(f"fit t.csv {flags}", status=1).err
