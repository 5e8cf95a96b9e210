"""What ecgdatakit returns, as a recording."""

import datetime as dt
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ecgdatakit import ECGDataKitError, ECGRecord, Lead, Parser

from jaxspline import temporary
from jaxspline.errors import InputError
from jaxspline.formats.libraries import caught_warnings, parsing
from jaxspline.formats.limits import check_size, checked_rate
from jaxspline.formats.median import MAX_MEDIAN, pack_median
from jaxspline.formats.metadata import compact
from jaxspline.recording import Channel, Recording

_STANDARD_ORDER = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_ONLY_DESCRIBED = "the finer measurements and the maker's own fields are in the description alone"
_LONGEST_OTHER_FIELD = 200
# What the library says of its own work, among the fields that it has no class for.
_BOOKKEEPING = re.compile(
    r"filepath|checksum.*|.*(size|_interval_us|_encoding|_nv|_leads?|_tables|_stated)"
)


def parse(parser: Parser, data: bytes, source: Path, kind: str) -> tuple[ECGRecord, list[str]]:
    """The library's record of these bytes, with unscaled samples, and its warnings."""
    folder = temporary.Folder()
    file = folder.write(source.name, [data])  # the library reads only files
    with parsing(source, kind), caught_warnings() as said:
        try:
            record = parser.parse(file)
        except ECGDataKitError as error:
            raise ValueError(str(error).replace(str(file), "the file")) from error
    if not any(len(lead.samples) for lead in record.leads):
        raise InputError(f"{source} holds no samples")
    return record, said


def to_channels(source: object, leads: list[Lead], fs: float | None = None) -> list[Channel]:
    """Channels of the stored values. `fs` replaces the library's rate, which is a whole number."""
    check_size(source, len(leads), 0)
    return [_channel(source, lead, fs or lead.sampling_rate) for lead in leads]


def _channel(source: object, lead: Lead, fs: float) -> Channel:
    samples = np.asarray(lead.samples, np.float64)
    if not (1e-100 < abs(lead.resolution) < 1e100 and math.isfinite(lead.offset)):
        raise InputError(f"{source} gives lead {lead.label} a step of {lead.resolution:g}")
    if np.isinf(samples).any():
        raise InputError(f"{source} has infinite values in lead {lead.label}")
    channel = Channel(
        samples,
        checked_rate(source, fs),
        lead.label,
        lead.resolution_unit,
        gain=1 / lead.resolution,
        baseline=-lead.offset / lead.resolution + 0.0,
    )
    peak = np.abs(samples).max(initial=0)
    if not (peak < 2**31 and np.array_equal(samples, np.rint(samples))):
        return replace(channel, storage="float64")
    top = 2**15 - 1 if peak < 2**15 else 2**31 - 1
    return replace(channel, limits=(-top, top))


def to_recording(
    record: ECGRecord, leads: list[Channel], medians: list[Channel], notes: list[str]
) -> Recording:
    whole = [c for c in medians if c.storage == "integer" and len(c.samples)]
    if len(whole) < len(medians) or sum(len(c.samples) for c in whole) > MAX_MEDIAN:
        notes, whole = (
            [*notes, "only the description has the median beats: they are no short integers"],
            [],
        )
    start = record.recording.date
    metadata = compact(
        start=start and start.replace(tzinfo=None).isoformat(),
        fields=_fields(record),
        median=whole and pack_median(_in_standard_order(whole)),
        notes=notes + [_ONLY_DESCRIBED] * (record.source_format != "ishne_holter"),
    )
    return Recording(tuple(_in_standard_order(leads)), metadata=metadata)


def _in_standard_order(leads: list[Channel]) -> list[Channel]:
    """Some formats put the four derived leads last; the same ECG should read the same from each."""
    if sorted(lead.name for lead in leads) != sorted(_STANDARD_ORDER):
        return leads
    return sorted(leads, key=lambda lead: _STANDARD_ORDER.index(lead.name))


def _is_short(value: object) -> bool:
    return type(value) in (str, int, float) and len(str(value)) <= _LONGEST_OTHER_FIELD


def _fields(record: ECGRecord) -> dict[str, Any]:
    """The patient, the visit, the device, its filters, and the findings on the whole ECG.

    These are for people and for other formats. The description has all else.
    """
    visit, reading = record.recording, record.interpretation
    statements = [": ".join(filter(None, pair)) for pair in reading.statements]
    others = record.raw_metadata.items()
    found = {
        **{k: v for k, v in others if _is_short(v) and not _BOOKKEEPING.fullmatch(k)},
        **record.annotations,
        **vars(record.patient),
        **{k: getattr(visit, k) for k in ("technician", "referring_physician", "room", "location")},
        "utc_offset": visit.date and visit.date.strftime("%z"),
        **{"device_name" if k == "name" else k: v for k, v in vars(visit.device).items()},
        **vars(visit.acquisition.filters),
        **vars(record.measurements),
        "statements": statements,
        "severity": reading.severity,
        "interpreted_by": " ".join(filter(None, (reading.source, reading.interpreter))),
    }
    return {
        key: value.isoformat()[:10] if isinstance(value, dt.date) else value
        for key, value in found.items()
        if value not in (None, "", []) and not (isinstance(value, float) and value - value != 0)
    }
