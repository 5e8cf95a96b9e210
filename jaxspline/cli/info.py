"""`jaxspline info`, and the figures of size that other commands share."""

import math
from collections.abc import Generator, Sequence
from pathlib import Path

from jaxspline import formats
from jaxspline.cli import archives, console, plan
from jaxspline.cli.console import Report
from jaxspline.cli.flags import as_flags
from jaxspline.codec import selection
from jaxspline.codec.collection.members import opened
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.notes import notes, rules
from jaxspline.codec.target import MEASURES, Amount, is_voltage
from jaxspline.formats.caveats import caveats
from jaxspline.formats.description import original
from jaxspline.formats.metadata import listing
from jaxspline.recording import Channel, Recording


def run(inputs: Sequence[Path], as_json: bool) -> None:
    found = archives.Finder(todo := plan.Plan()).find(inputs)
    if [each.path for each in found] == list(inputs[:1]) and len(inputs) == 1:
        (console.say_json if as_json else _show)(describe(found[0]))
        return

    def reports() -> Generator[Report, None, None]:
        yield from todo.failures
        for each in found:
            try:
                yield describe(each)
            except Exception as error:  # one file must not end the run
                yield console.failure(each.path, error)

    seen = console.announce(reports(), _show_line, as_json)
    console.conclude(seen, todo.left_out, as_json)


def size_report(channels: Sequence[Channel], present: Sequence[int], size: float) -> Report:
    """What `size` bytes come to, for so many samples of each channel that are not missing.

    CR is against the bits that those samples had at their source.
    """
    samples = sum(present)
    bits = sum(n * formats.adc_bits(channel) for channel, n in zip(channels, present, strict=True))
    return {
        "bytes": size,
        "samples": samples,
        "cr": bits / (8 * size) if samples else math.nan,
        "bits_per_sample": 8 * size / samples if samples else math.nan,
    }


def archive_size(archive: Archive) -> Report:
    return size_report(archive.header.channels, archive.present(), archive.size)


def size_line(report: Report) -> str:
    size = f"{report['bytes']:,} bytes"
    if not report["samples"]:
        return f"{size}, no samples"
    return f"{size}, CR {report['cr']:.1f}, {report['bits_per_sample']:.3g} bits a sample"


def target_report(archive: Archive) -> Report:
    """The keys that describe a target. `target` has its first bound, and `bounds` has them all."""
    target, channels = archive.header.target, archive.header.channels
    given = ((name, getattr(target, name)) for name in MEASURES)
    bounds = [
        {"measure": name, "value": value.value if isinstance(value, Amount) else value}
        | ({"unit": value.unit} if isinstance(value, Amount) and value.unit else {})
        for name, value in given
        if value is not None
    ]
    guarantee = target.in_words(voltages=any(map(is_voltage, channels)))
    return {"target": bounds[0], "bounds": bounds, "safe": target.safe, "guarantee": guarantee}


def rules_report(archive: Archive) -> list[Report]:
    pairs = zip(archive.header.channels, rules(archive), strict=True)
    return [{"name": channel.name, "rule": rule} for channel, rule in pairs]


def rules_line(channels: Sequence[Report]) -> str:
    """Such as `within 50 µV: I, II; lossless: HRV`, or just the rule if all have the same."""
    named: dict[str, list[str]] = {}
    for index, channel in enumerate(channels):
        named.setdefault(channel["rule"], []).append(channel["name"] or f"channel {index}")
    if len(named) == 1:
        return next(iter(named))
    return "; ".join(f"{rule}: {listing(names, 16)}" for rule, names in named.items())


def original_report(archive: Archive, obstacle: str = "") -> Report:
    """The files that the archive rebuilds byte for byte, or else why it rebuilds none."""
    target, _, _, metadata = archive.header
    if not target.lossless:
        return {"rebuilds": [], "cannot_rebuild": "the archive is lossy"}
    names = original.names(metadata)
    reason = None if names else obstacle or original.obstacle(metadata)
    return {"rebuilds": names, "cannot_rebuild": reason}


def original_line(report: Report) -> str:
    if report["rebuilds"]:
        return f"rebuilds {listing(report['rebuilds'], 3)} byte for byte"
    return f"the original files cannot be rebuilt: {report['cannot_rebuild']}"


def warnings(archive: Archive) -> list[str]:
    return [as_flags(str(note)) for note in notes(archive)]


def describe(found: plan.Found) -> Report:
    """All that an archive says of itself, once every checksum has matched."""
    archive = Archive(opened(found.archive))
    archive.verify()
    _, channels, n_annotations, metadata = archive.header
    present, errors = archive.present(), archive.errors
    return {
        "input": str(found.path),
        "status": "done",
        "version": archive.version,
        **target_report(archive),
        **original_report(archive),
        **size_report(channels, present, archive.size),
        "duration": selection.duration(channels),
        "blocks": archive.n_blocks,
        "annotations": n_annotations,
        "annotation_bytes": archive.annotation_bytes,
        "channels": [
            _channel(channel, present[index])
            | {"rule": rule, "errors": errors and errors[index]._asdict()}
            for index, (channel, rule) in enumerate(zip(channels, rules(archive), strict=True))
        ],
        "metadata": metadata,
        "warnings": warnings(archive) + caveats(Recording(channels, (), metadata), ".hea"),
    }


def _channel(channel: Channel, present: int) -> Report:
    length = len(channel.samples)
    counts = {"samples": length, "missing": length - present}
    return vars(channel) | counts | {"bits": formats.adc_bits(channel)}


def _show_line(report: Report) -> None:
    content = f"{console.counted(len(report['channels']), 'channel')}, "
    content += f"{console.clock(report['duration'])}, {report['guarantee']}"
    rebuilding = f"; {original_line(report)}" * (report["guarantee"] == "lossless")
    console.say(f"{report['input']}: {content}; {size_line(report)}{rebuilding}")


def _show(report: Report) -> None:
    metadata, blocks = report["metadata"], console.counted(report["blocks"], "block")
    comments = metadata.get("comments")
    facts = [
        ("File", f"{report['input']} (format {report['version']}, {blocks}, checksums match)"),
        ("Size", size_line(report)),
        ("Target", report["guarantee"]),
        ("Original", original_line(report)),
        ("Duration", console.clock(report["duration"])),
        ("Start", metadata.get("start")),
        (
            "Annotations",
            report["annotations"]
            and "{annotations:,} in {annotation_bytes:,} bytes".format(**report),
        ),
        *(("Comment", comment) for comment in (comments if isinstance(comments, list) else ())),
        *(("Field", line) for line in formats.described(metadata)),
        ("Also holds", "median" in metadata and "median beats"),
        ("Also holds", "description" in metadata and "the description of its source"),
        *(("Warning", warning) for warning in report["warnings"]),
    ]
    for label, value in facts:
        if value:
            console.say(f"{label:<13}{value}")
    if report["channels"]:
        console.say()
        _show_channels(report["channels"], lossless=report["guarantee"] == "lossless")


def _show_channels(channels: list[Report], lossless: bool) -> None:
    columns = {"Channel": "{name}", "Unit": "{unit}"} | ({} if lossless else {"Rule": "{rule}"})
    columns |= {"Hz": "{fs:g}", "Samples": "{samples:,}"}
    if any(channel["missing"] for channel in channels):
        columns["Missing"] = "{missing:,}"
    columns |= {"Gain": "{gain:g}", "Bits": "{bits}"}
    heading = ["#", *columns]
    rows = [[i, *(cell.format(**c) for cell in columns.values())] for i, c in enumerate(channels)]
    if channels[0]["errors"] and not lossless:
        errors = {"PRDN %": "prdn", "RMS error": "rms", "Largest": "max_error"}
        heading += errors
        for row, channel in zip(rows, channels, strict=True):
            row += [f"{channel['errors'][key]:.3g}" for key in errors.values()]
    console.say_table(heading, rows, left=3 if lossless else 4)
