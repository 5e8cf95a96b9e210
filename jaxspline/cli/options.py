"""Options that several commands share, and the parsing of their values."""

import re
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

from click import Choice, option

from jaxspline.errors import InputError

if TYPE_CHECKING:
    from jaxspline.formats import ReadOptions


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda command: reduce(lambda inner, add: add(inner), reversed(decorators), command)


force = option("--force", "-f", is_flag=True, help="Overwrite outputs that exist.")
json = option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text.")
plot = option("--plot", metavar="OUT.png", type=Path, help="Draw a plot: .png, .svg or .pdf.")
channels = option("--channels", metavar="0,1", help="Only these, by number from 0 or by name.")
jobs = option("--jobs", "-j", metavar="N", type=int, help="Cores to use. [default: all]")
device = option("--device", metavar="NAME", help="Run on cpu, gpu, tpu, or one such as gpu:1.")
span = _together(
    option("--start", metavar="TIME", help="From this far into the recording: seconds or H:MM:SS."),
    option("--end", metavar="TIME", help="Up to this far into it."),
)
# These two are the arguments of `read_options`.
table_reading = _together(
    option("--fs", metavar="HZ", type=float, help="Sample rate of text or an array."),
    option("--encoding", metavar="NAME", help="Code page of text, such as cp1252."),
    option("--decimal", metavar="point|comma", help="Decimal mark of text."),
    option("--transpose", is_flag=True, help="The table or array has a channel a row."),
    option("--columns", metavar="A,B", help="Columns to read, by number from 0 or by name."),
)
array_reading = _together(
    option("--unit", metavar="UNIT", help="Unit of channels whose file states none, such as uV."),
    option("--variable", metavar="NAME", help="Array of a MATLAB, HDF5 or .npz file: ECG.data."),
    option("--axes", metavar="A,B", help="An array's axes, such as records,samples,channels."),
    option("--record", metavar="NAME", help="One recording of a file that holds several."),
)
# The arguments of `cli.fit.restrictions_of`.
restrictions = _together(
    option(
        "--shape",
        metavar="NAME",
        multiple=True,
        help="Keep the spline increasing, decreasing, convex or concave; or two, as A,B.",
    ),
    option("--bounds", metavar="LOW,HIGH", help="Keep its values within these. One may be empty."),
    option("--periodic", is_flag=True, help="Join its ends smoothly; the period is the span of x."),
    option("--ends", metavar="FIRST,LAST", help="Its values at the ends. One may be empty."),
    option("--end-slopes", metavar="FIRST,LAST", help="Its slopes there. One may be empty."),
    option("--fixed-knots", metavar="X,...", help="Knots that do not move; --knots counts them."),
    option(
        "--loss", type=Choice(["squared", "huber", "cauchy"]), help="The last two resist outliers."
    ),
    option("--loss-scale", metavar="S", type=float, help="The residual at which they start to."),
)


def job_count(count: int | None) -> int | None:
    if count is not None and count < 1:
        raise InputError(f"--jobs must be a whole number from 1 up, not {count}")
    return count


def read_options(
    fs: float | None,
    encoding: str | None,
    decimal: str | None,
    transpose: bool,
    columns: str | None,
    variable: str | None = None,
    axes: str | None = None,
    record: str | None = None,
    unit: str | None = None,
) -> "ReadOptions":
    from jaxspline.formats import ReadOptions

    if decimal not in (None, "point", "comma"):
        raise InputError(f"--decimal must be point or comma, not {decimal!r}")
    if fs is not None and not 0 < fs < float("inf"):
        raise InputError(f"--fs must be a rate in Hz above 0, not {fs:g}")
    chosen = None if columns is None else items(columns)
    return ReadOptions(fs, encoding, decimal, transpose, chosen, variable, axes, record, unit)


def flag(keyword: str) -> str:
    """The flag for one of the library's keywords."""
    return "--" + keyword.replace("_", "-")


def items(text: str) -> tuple[str, ...]:
    return tuple(item.strip() for item in text.split(","))


def channel_choice(text: str | None) -> tuple[int | str, ...] | None:
    if text is None:
        return None
    return tuple(int(item) if re.fullmatch(r"\d{1,9}", item) else item for item in items(text))


def seconds(text: str | None, flag: str) -> float | None:
    """A time given as seconds, minutes:seconds or hours:minutes:seconds."""
    if text is None:
        return None
    if not re.fullmatch(r"(\d{1,15}:){0,2}(\d{1,15}\.?\d*|\.\d+)", text):
        raise InputError(f"{flag} must be seconds, such as 90.5, or a time, such as 1:30:00")
    return sum(float(part) * 60**power for power, part in enumerate(reversed(text.split(":"))))
