"""Parsing WFDB header files."""

import datetime as dt
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxspline.errors import InputError
from jaxspline.formats.limits import MAX_FRAME, MAX_HEADER, check_size, checked_rate
from jaxspline.formats.output import leads_outside
from jaxspline.formats.text.encoding import decode
from jaxspline.formats.wfdb.storage import BITS

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RATE = re.compile(rf"({_NUMBER})(?:/({_NUMBER})(?:\(({_NUMBER})\))?)?")
_STORAGE = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_SCALE = re.compile(rf"({_NUMBER})?(?:\(([-+]?\d+)(?:\.0*)?\))?(?:/(\S*))?")
# Up to five whole numbers, which scripts often write as floats, and then the signal's name.
_TAIL = re.compile(r"(?:([-+]?\d+)(?:\.0*)?(?:\s+|$))?" * 5 + r"(.*)")
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r|$)")
DEFAULT_GAIN = 200.0  # what readers assume of an uncalibrated signal
ABSENT = "~"  # in place of the name of a signal file or a segment


@dataclass
class Signal:
    """One signal line. `count` is the samples a frame; `bits` and `zero` describe the ADC.

    `checksum` is None if the header states none that can be checked.
    """

    file: str
    storage: int
    count: int
    skew: int
    offset: int
    gain: float
    calibrated: bool
    baseline: int
    unit: str
    bits: int
    zero: int
    initial: int
    checksum: int | None
    name: str

    @property
    def has_file(self) -> bool:
        return self.file != ABSENT and self.storage != 0


@dataclass
class Header:
    """A header. `counter` is the counter's frequency and first value; `segments` have lengths."""

    path: Path
    text: str = ""
    width: int = 0
    rate: float = 250.0
    frames: int | None = None
    counter: list[float] = field(default_factory=list)
    start: str = ""
    signals: list[Signal] = field(default_factory=list)
    segments: list[tuple[str, int]] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def files(self) -> dict[str, list[int]]:
        """The signals that each signal file holds."""
        members: dict[str, list[int]] = {}
        for index, signal in enumerate(self.signals):
            if signal.has_file:
                members.setdefault(signal.file, []).append(index)
        return members


def beside(header: Path, name: str) -> Path:
    """A file that a header names. It cannot pull in files from outside its folder."""
    if leads_outside(name):
        raise InputError(f"{header} names {name!r}, which lies outside the record's folder")
    return header.parent / name


def read_header(path: Path, encoding: str | None = None) -> Header:
    notes: list[str] = []
    header = parse_header(_read_text(path, encoding, notes), path)
    header.notes += notes
    return header


def read_names(path: Path) -> tuple[list[str], list[str]]:
    """The signal files and the segments that a header names, even if other fields are bad."""
    lines = (line.split(None, 2) for line in _LINE.findall(_read_text(path, None, [])))
    record, *rest = [words for words in lines if words and words[0][0] != "#"] or [[""]]
    segmented = "/" in record[0]
    named = (words[0] for words in rest if segmented or words[1:2] != ["0"])  # 0 is no format
    names = [name for name in dict.fromkeys(named) if name != ABSENT]
    return ([], names) if segmented else (names, [])


def _read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    with path.open("rb") as file:
        data = file.read(min(os.fstat(file.fileno()).st_size, MAX_HEADER) + 1)
    if len(data) > MAX_HEADER:
        raise InputError(f"{path} is larger than a WFDB header may be ({MAX_HEADER:,} bytes)")
    return decode(data, path, encoding, notes).rstrip("\x1a\0")


def parse_header(text: str, path: Path) -> Header:
    header = Header(path, text)
    lines = list(enumerate(map(str.strip, _LINE.findall(text)), 1))
    header.comments = [line[1:].strip() for _, line in lines if line.startswith("#")]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    if not lines:
        raise InputError(f"{path} is empty, and so no WFDB header")
    segments = 0
    for position, (number, line) in enumerate(lines):
        try:
            if position == 0:
                segments = _parse_record(line, header)
            elif segments:
                name, length = line.split()[:2]
                header.segments.append((name, _natural(length)))
            else:
                header.signals.append(_parse_signal(line))
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{path}, line {number}: {line[:80]!r} is not valid in a WFDB header ({error})"
            ) from error
    if len(lines) - 1 != (segments or header.width):
        promised = f"{segments} segments" if segments else f"{header.width} signals"
        raise InputError(f"{path} announces {promised} but describes {len(lines) - 1}")
    if sum(signal.count for signal in header.signals) > MAX_FRAME:
        raise InputError(f"{path} has more than {MAX_FRAME:,} samples in a frame")
    # WFDB checks no record of open length, and scripts write zeros where they computed nothing.
    if not header.frames or not any(s.checksum or s.initial for s in header.signals):
        for signal in header.signals:
            signal.checksum = None
    return header


def edit_header(text: str, changes: Sequence[Mapping[int, str]]) -> str:
    """A header with fields replaced. `changes` has, for each line but comments, those by number."""
    remaining, lines = iter(changes), []
    for line in _LINE.findall(text):
        if line.strip() and not line.lstrip().startswith("#"):
            parts = re.split(r"(\S+)", line)
            for number, value in next(remaining).items():
                parts[2 * number + 1] = value
            line = "".join(parts)
        lines.append(line)
    return "".join(lines)


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"{text[:20]!r} is not a count")
    return int(text)


def _match(pattern: re.Pattern[str], text: str, meaning: str) -> tuple[str, ...]:
    if len(text) > 200 or not (match := pattern.fullmatch(text)):
        raise ValueError(f"{text[:20]!r} is not {meaning}")
    return match.groups("")


def _parse_record(line: str, header: Header) -> int:
    """Fill in the fields of the record line, and return the number of segments."""
    fields, _, comment = line.partition("#")
    name, width, rate, frames, clock, date = [*fields.split(), *[""] * 5][:6]
    if comment:
        header.comments.insert(0, comment.strip())
    header.width = _natural(width)
    if rate:
        frequency, *counter = _match(_RATE, rate, "a sample rate")
        header.rate = checked_rate(header.path, float(frequency))
        header.counter = [float(part) for part in counter if part and math.isfinite(float(part))]
    header.frames = _natural(frames.removesuffix(".0")) if frames else None
    check_size(header.path, header.width, header.frames or 0)
    try:
        header.start = _parse_start(clock, date)
    except (ValueError, OverflowError):
        stated = f"{clock} {date}".strip()
        header.notes.append(f"the start {stated} is no valid time and is kept as a comment")
        header.comments.append(f"start: {stated}")
    return _natural(name.partition("/")[2] or "0")


def _parse_start(clock: str, date: str) -> str:
    if not clock:
        return ""
    if ":" in date:  # MATLAB's order, as in the records of the PhysioNet Challenge 2020
        return dt.datetime.strptime(f"{clock} {date}", "%d-%b-%Y %H:%M:%S").isoformat()
    hours, minutes, seconds = ["0", "0", *clock.split(":", 2)][-3:]
    whole, micro = divmod(round(float(seconds) * 1e6), 10**6)
    time = dt.time(int(hours), int(minutes), whole, micro)
    if not date.strip("0/"):  # old records write an unknown date as 0/0/0
        return time.isoformat()
    day, month, year = map(int, date.split("/"))
    if year < 100:
        raise ValueError("the century is open")
    return dt.datetime.combine(dt.date(year, month, day), time).isoformat()


def _parse_signal(line: str) -> Signal:
    file, layout, scale, rest = [*line.split(None, 3), "", "", ""][:4]
    storage, count, skew, offset = _match(_STORAGE, layout, "a storage format")
    if int(storage) not in BITS and int(storage) != 0:
        raise ValueError(f"there is no storage format {storage}")
    gain, baseline, unit = _match(_SCALE, scale, "a gain")
    bits, zero, initial, checksum, _, name = _TAIL.findall(rest)[0]
    signal = Signal(
        file=file,
        storage=int(storage),
        count=int(count or 1) or 1,
        skew=int(skew or 0),
        offset=int(offset or 0),
        gain=float(gain or 0) or DEFAULT_GAIN,
        calibrated=float(gain or 0) != 0,
        baseline=int(baseline or zero or 0),
        unit=unit or "mV",
        bits=int(bits or 0),
        zero=int(zero or 0),
        initial=int(initial or zero or 0),
        checksum=int(checksum) if checksum else None,
        name=name,
    )
    if (
        not 1e-200 < abs(signal.gain) < 1e200
        or max(abs(signal.baseline), abs(signal.initial)) > 2**52
    ):
        raise ValueError("the gain, baseline or initial value is out of range")
    return signal
