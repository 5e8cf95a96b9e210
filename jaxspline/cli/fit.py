"""`jaxspline fit`."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxspline import formats
from jaxspline.cli import console, fit_plot, options, plots, worker
from jaxspline.cli.console import Report
from jaxspline.cli.flags import as_flags
from jaxspline.cli.series import Fitted, Request, Series, check_size, fit_series, norm, prdn_of
from jaxspline.codec import selection
from jaxspline.errors import InputError

TABLE_FORMATS = ("", "text", "npy")
ROUNDING = 1e-6  # percent


def error_target(**given: float | None) -> dict[str, float]:
    """The one of these arguments of `fit_auto` that was given, if any."""
    target = {name: value for name, value in given.items() if value is not None}
    for name, value in target.items():
        if not 0 <= value < math.inf:
            raise InputError(f"`{name}` must be a finite number from 0 up, not {value:g}")
    if len(target) > 1:
        raise InputError("--prdn and --max-error each choose the knot count; pass only one")
    return target


def knot_count(text: str, target: dict[str, float]) -> int | None:
    if text.lower() == "auto":
        return None
    if not (text.isdecimal() and len(text) < 10 and int(text) >= 2):
        raise InputError(f"--knots must be auto or a count from 2, with both ends, not {text!r}")
    for name in target:
        raise InputError(f"`{name}` chooses the knot count; leave out --knots or `{name}`")
    return int(text)


def restrictions_of(
    shape: tuple[str, ...],
    bounds: str | None,
    periodic: bool,
    ends: str | None,
    end_slopes: str | None,
    fixed_knots: str | None,
    loss: str | None,
    loss_scale: float | None,
    **others: Any,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of a fit that these flags give, and the other flags."""
    found = {
        "shape": tuple(name.strip().lower() for text in shape for name in text.split(",")) or None,
        "bounds": _numbers(bounds, "--bounds", pair=True, finite=False),
        "periodic": periodic or None,
        "ends": _numbers(ends, "--ends", pair=True),
        "end_slopes": _numbers(end_slopes, "--end-slopes", pair=True),
        "fixed_knots": _numbers(fixed_knots, "--fixed-knots", pair=False),
        "loss": None if loss == "squared" else loss,
        "loss_scale": loss_scale,
    }
    return {name: value for name, value in found.items() if value is not None}, others


def _numbers(text: str | None, flag: str, pair: bool, finite: bool = True) -> tuple | None:
    """Numbers between commas. In a `pair`, an empty one is None."""
    if text is None:
        return None
    with suppress(ValueError):
        values = [None if pair and not cell.strip() else float(cell) for cell in text.split(",")]
        given = np.array([value for value in values if value is not None])
        sound = np.isfinite(given) if finite else ~np.isnan(given)
        if len(given) and sound.all() and (len(values) == 2 or not pair):
            return tuple(values)
    wanted = (
        "two numbers, as in 0,1.5, of which one may be empty" if pair else "numbers, as in 2,4.5"
    )
    raise InputError(f"{flag} takes {wanted}; not {text!r}")


def run(
    path: Path,
    reading: formats.ReadOptions,
    span: tuple[float | None, float | None],
    request: Request,
    plot: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    files = formats.source_files(path)
    if plot:
        plots.check(plot, force, files)
    if files and formats.recognise(files[0]).format not in TABLE_FORMATS:
        x_name, series, notes = _channels(path, reading, *span)
    elif span != (None, None):
        raise InputError("--start and --end are for recordings; a table is fitted whole")
    else:
        x_name, series, notes = _columns(path, reading)
    for note in notes:
        console.warn("note", f"{path}: {note}")
    results, method = fit_series(series, request)
    pairs = list(zip(series, results, strict=True))
    fits = [_report(*pair) for pair in pairs]
    for name in (each.name for each, result in pairs if result.swings):
        console.warn(
            "warning",
            f"between rows the spline of {name} leaves the range of the data, as it can across a "
            "gap in x; fit each side of the gap by itself, or use --degree 1",
        )
    if reasons := request.without_intervals:
        flags = as_flags(" and ".join(f"`{name}`" for name in reasons))
        console.warn("note", f"standard errors do not hold with {flags}, and are left out")
    if plot:
        plots.save(fit_plot.figure_of(pairs, x_name, path.name), plot, force)
    report = {"input": str(path), "x": x_name, "method": method, "fits": fits}
    (console.say_json if as_json else _show)(report)
    for name, target in request.target.items():
        allowed = target + ROUNDING * (name == "prdn")
        if missed := ", ".join(fit["y"] for fit in fits if fit[name] > allowed):
            console.warn(
                "error", f"no knot count tried gives {missed} that {as_flags(f'`{name}`')}"
            )
            raise SystemExit(1)


def _columns(path: Path, reading: formats.ReadOptions) -> tuple[str, list[Series], list[str]]:
    table = formats.read_table(path, reading)
    x, x_name = table.x, table.x_name or "x"
    if x is None:
        x, x_name = np.arange(len(table.y)) / (reading.fs or 1), "seconds" if reading.fs else "row"
    names = [name or f"y{index}" for index, name in enumerate(table.y_names)]
    series = [_present(name, x, y) for name, y in zip(names, table.y.T, strict=True)]
    return x_name, series, list(map(as_flags, table.notes))


def _channels(
    path: Path, reading: formats.ReadOptions, start: float | None, end: float | None
) -> tuple[str, list[Series], list[str]]:
    choice = options.channel_choice(",".join(reading.columns) if reading.columns else None)
    recording, notes = worker.read(path, replace(reading, columns=None), choice)
    times, series = selection.time_range(recording.channels, start, end), []
    spans = [selection.sample_range(channel, *times) for channel in recording.channels]
    check_size(sum(last - first for first, last in spans), "; pass --start and --end")
    for index, (channel, span) in enumerate(zip(recording.channels, spans, strict=True)):
        x, y = np.arange(*span) / channel.fs, channel.physical(slice(*span))
        series.append(_present(channel.name or f"channel {index}", x, y))
    return "seconds", series, notes


def _present(name: str, x: Float[np.ndarray, " rows"], y: Float[np.ndarray, " rows"]) -> Series:
    if np.isinf(x).any() or np.isinf(y).any():
        raise InputError(f"{name} or its x holds an infinity; leave that cell empty")
    rows = ~(np.isnan(x) | np.isnan(y))
    return Series(name, x[rows], y[rows])


def _report(series: Series, fit: Fitted) -> Report:
    residuals = series.y - fit.spline(series.x)
    rss = (length := norm(residuals)) * length
    return {
        "y": series.name,
        "rows": len(residuals),
        "degree": fit.degree,
        "knots": fit.knots.tolist(),
        "coefficients": fit.coefficients.tolist(),
        "knot_errors": [_if_known(error) for error in fit.knot_errors],
        "coefficient_errors": [_if_known(error) for error in fit.coefficient_errors],
        "noise": _if_known(fit.noise),
        "rss": rss,
        "mse": rss / len(residuals),
        "max_error": float(np.abs(residuals).max()),
        "prdn": prdn_of(residuals, series.y),
    }


def _if_known(error: float) -> float | None:
    return float(error) if math.isfinite(error) else None


def _show_with_errors(title: str, values: list[str], errors: list[float | None]) -> None:
    """A line of values, and under each its standard error."""
    below = ["?" if error is None else f"{error:.2g}" for error in errors]
    widths = [max(map(len, pair)) for pair in zip(values, below, strict=True)]
    known = any(error is not None for error in errors)
    for heading, cells in [(title, values), ("  std. error", below)][: 1 + known]:
        console.say(f"{heading:14}" + " ".join(map(str.ljust, cells, widths)).rstrip())


def _show(report: Report) -> None:
    for index, fit in enumerate(report["fits"]):
        if index:
            console.say()
        # Knots need the digits that tell them apart, however far from 0 they lie.
        first, last = fit["knots"][0], fit["knots"][-1]
        digits = min(
            17, 7 + int(np.log10(max(abs(first), abs(last), last - first) / (last - first)))
        )
        console.say(
            f"{fit['y']} against {report['x']}: {console.counted(fit['rows'], 'row')}, "
            f"{len(fit['knots'])} knots, degree {fit['degree']}"
        )
        knots = [f"{x:.{digits}g}" for x in fit["knots"]]
        _show_with_errors("Knots", knots, fit["knot_errors"])
        coefficients = [f"{c:.7g}" for c in fit["coefficients"]]
        _show_with_errors("Coefficients", coefficients, fit["coefficient_errors"])
        errors = "RSS {rss:.5g}, MSE {mse:.5g}, largest {max_error:.5g}, PRDN {prdn:.3g}%"
        console.say("Errors        " + errors.format(**fit))
        if fit["noise"] is not None:
            console.say(f"Noise         {fit['noise']:.3g}, as a standard deviation")
