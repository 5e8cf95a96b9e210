"""`jaxspline compare`."""

from dataclasses import replace
from pathlib import Path

from jaxspline import formats
from jaxspline.cli import archives, console, info, plots, worker
from jaxspline.cli.console import Report
from jaxspline.codec import decompression, metrics, notes
from jaxspline.codec.blocks import LOST_SIGNAL
from jaxspline.codec.collection.members import opened
from jaxspline.codec.container.reader import Archive
from jaxspline.errors import InputError
from jaxspline.recording import Recording

# What to say of each rule that `metrics.Errors.broken` can name.
BREACHES = {
    "prdn": "the PRDN is too large",
    "prd": "the PRD is too large",
    "rms": "the RMS error is too large",
    "max_error": "a sample is off by too much",
    "worst_second": "the worst second's error is too large",
    "local": "an error is too large beside the signal nearby",
    "codes": "it is no densely sampled waveform, and so must be restored exactly",
    "missing": "samples missing in only one of the two: {misplaced:,}",
}


def run(
    original: Path,
    path: Path,
    reading: formats.ReadOptions,
    channels: tuple[int | str, ...] | None,
    plot: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    found = archives.the_one_for(original, reading.record, path)
    if plot:
        plots.check(plot, force, [*found.files, *formats.source_files(original)])
    path, archive = found.path, Archive(opened(found.archive))
    restored = decompression.restore(archive, lazy=True)
    pairs = metrics.paired(_read_like(restored, original, reading, channels), restored)
    errors = metrics.recording_errors(pairs, archive.header.target)
    report: Report = {"original": str(original), "archive": str(path)} | measure(archive, errors)
    if plot:
        title = f"{path.name}: {info.size_line(report)}\n{report['guarantee']}"
        plots.save(plots.worst_windows(pairs, errors, title), plot, force)
    for warning in report["warnings"]:
        console.warn("warning", f"{path}: {warning}")
    (console.say_json if as_json else show)(report)
    if report["target_met"] is False:
        console.warn("error", f"{path} misses its target; was it made from {original}?")
        raise SystemExit(1)


def _read_like(
    restored: Recording,
    path: Path,
    reading: formats.ReadOptions,
    channels: tuple[int | str, ...] | None,
) -> Recording:
    """The original, which takes the archive's rate if it states none."""
    try:
        return worker.read(path, reading, channels)[0]
    except InputError as error:
        if reading.fs is not None or not restored.channels or "`fs`" not in str(error):
            raise
    return worker.read(path, replace(reading, fs=restored.channels[0].fs), channels)[0]


def measure(archive: Archive, errors: list[metrics.Errors]) -> Report:
    target, described = archive.header.target, archive.header.channels
    present, sizes = archive.present(), archive.channel_bytes()
    channels = [
        {"name": channel.name, "unit": channel.unit, "rule": rule}
        | info.size_report([channel], [count], size)
        | error._asdict()
        for channel, rule, count, size, error in zip(
            described, notes.rules(archive), present, sizes, errors, strict=True
        )
    ]
    lost = [
        f"at {console.clock(error.worst_relative_start)}, channel {index} has an error of "
        f"{min(error.worst_relative, 99):.0%} of the signal nearby; --plot draws it"
        for index, error in enumerate(errors)
        if error.worst_relative > LOST_SIGNAL
    ]
    return {
        **info.target_report(archive),
        "target_met": None if target.knots else not any(each.broken for each in errors),
        **info.size_report(described, present, archive.size),
        "channels": channels,
        "warnings": lost + (info.warnings(archive) if target.safe else []),
    }


def show(report: Report) -> None:
    verdict = {True: ": met", False: ": MISSED", None: ""}[report["target_met"]]
    console.say(f"Size    {info.size_line(report)}")
    console.say(f"Target  {report['guarantee']}{verdict}")
    if not report["channels"]:
        return
    console.say()
    heading = ("#", "Channel", "Unit", "Rule", "CR", "Bits", "PRD %", "PRDN %", "RMS", "Largest")
    rows = [_row(index, channel) for index, channel in enumerate(report["channels"])]
    console.say_table((*heading, "Worst second", "at", "Worst local %", "at"), rows, left=4)
    for index, channel in enumerate(report["channels"]):
        for rule in channel["broken"]:
            console.say(f"Channel {index}: {BREACHES.get(rule, rule).format(**channel)}")


def _row(index: int, channel: Report) -> list[object]:
    styles = {"cr": ".1f", "bits_per_sample": ".3f", "prd": ".2f", "prdn": ".2f"}
    keys = (*styles, "rms", "max_error", "worst_rms")
    figures = (format(channel[key], styles.get(key, ".3g")).replace("nan", "-") for key in keys)
    return [
        index,
        channel["name"],
        channel["unit"],
        channel["rule"],
        *figures,
        console.clock(channel["worst_start"]),
        f"{100 * channel['worst_relative']:.1f}",
        console.clock(channel["worst_relative_start"]),
    ]
