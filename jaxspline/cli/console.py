"""What commands print: results on standard output; progress, notes and errors on standard error."""

import json
import math
import re
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from jaxspline.cli.flags import as_flags
from jaxspline.errors import InputError

Report = dict[str, Any]


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that no file's contents steer a terminal."""
    if (plain := str(text)).isprintable():
        return plain
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in plain)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def warn(kind: str, text: str) -> None:
    print(f"{kind}: {printable(text)}", file=sys.stderr, flush=True)


@cache
def warn_once(text: str) -> None:
    """A warning about the run as a whole, which every worker may give."""
    warn("warning", as_flags(text))


def say_json(report: Report) -> None:
    print(json.dumps(_finite(report), indent=2))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_table(heading: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Columns aligned right, but for the first `left`."""
    lines = [[printable(cell) for cell in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (f"{cell:{'<' if i < left else '>'}{widths[i]}}" for i, cell in enumerate(line))
        print("  ".join(cells).rstrip())


def clock(seconds: float) -> str:
    """A time as `--start` takes it, such as 1:02:03.5."""
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    fraction = f"{milliseconds / 1000:06.3f}".rstrip("0").rstrip(".")
    return f"{minutes // 60}:{minutes % 60:02}:{fraction}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def explain(error: Exception) -> str:
    """One line on why a file or a command failed."""
    if isinstance(error, InputError):
        return as_flags(str(error))
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    return f"unexpected {type(error).__name__}, which is a fault in jaxspline: {error}"


@contextmanager
def reporting_errors(as_json: bool = False) -> Iterator[None]:
    """End the command with a message and status 1 instead of a traceback."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, OSError, MemoryError) as error:
        warn("error", explain(error))
        if as_json:
            say_json({"error": explain(error)})
        raise SystemExit(1) from None


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A function that advances a bar, which is drawn only on a terminal.

    A bar without a total appears at once. Any other appears when it is first advanced.
    """
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    terminal = Console(stderr=True, soft_wrap=True)
    bar = Progress(*columns, console=terminal, transient=True, redirect_stdout=sys.stdout.isatty())
    task = bar.add_task(title, total=total)

    def advance(amount: float) -> None:
        bar.start()  # this does nothing the second time
        bar.advance(task, amount)

    try:
        if total is None:
            bar.start()
        yield advance
    finally:
        bar.stop()


def label(report: Report) -> str:
    """What messages call a report's input."""
    return report["input"] + (f" [{report['record']}]" if "record" in report else "")


def failure(source: object, error: Exception, record: str = "") -> Report:
    """The report on a file, or on one of its recordings, that could not be done."""
    names, message = {"input": str(source)} | ({"record": record} if record else {}), explain(error)
    if record and message.startswith(f"{source} "):
        message = message.replace(str(source), label(names), 1)
    elif record or str(source) not in message:
        message = f"{label(names)}: {message}"
    return names | {"status": "failed", "error": message}


def announce(
    reports: Generator[Report, None, None], show: Callable[[Report], None], as_json: bool
) -> list[Report]:
    """Print each file's outcome as it arrives, and return them all."""
    seen = []
    with closing(reports):  # so that an interruption here, too, stops workers and removes drafts
        for report in reports:
            # Only JSON needs the lists, which for a large run would take gigabytes.
            brief = {k: v for k, v in report.items() if not isinstance(v, list | dict)}
            seen.append(report if as_json else brief)
            for kind in ("note", "warning"):
                for text in report.get(f"{kind}s", ()):
                    warn(kind, f"{label(report)}: {text}")
            if report["status"] == "failed":
                warn("error", report["error"])
            elif not as_json:
                show(report)
    return seen


def conclude(
    reports: list[Report], left_out: Mapping[Path, str], as_json: bool, verdict: str = ""
) -> None:
    """Sum up a run over files, name what it passed over, and end with status 1 if any failed."""
    passed = [{"input": str(p), "reason": as_flags(why)} for p, why in sorted(left_out.items())]
    for each in passed:
        warn("left out", "{input} {reason}".format(**each))
    statuses = [report["status"] for report in reports]
    counts = {status: statuses.count(status) for status in ("done", "skipped", "failed")}
    if as_json:
        lists = {"files": sorted(reports, key=_order), "left_out": passed}
        say_json(counts | lists | ({"verdict": verdict} if verdict else {}))
    elif verdict:
        say(verdict)
    elif len(reports) > 1 or passed:
        totals = counts | {"left out": len(passed)}
        say(", ".join(f"{count:,} {status}" for status, count in totals.items() if count))
    if counts["failed"]:
        raise SystemExit(1)


def _order(report: Report) -> tuple[str, str]:
    """By input, and within one input with row 9 before row 10."""
    return report["input"], re.sub(r"\d+", lambda n: n[0].zfill(12), report.get("record", ""))
