"""What edfio decodes: the samples of data records, and the start date and time.

It is handed one signal's share of some records at a time, as a small file of its own. Given the
whole file, it would keep all of a BDF in memory, and of an EDF every page that was touched.
"""

import datetime as dt
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int, UInt8

from jaxspline.formats.edf.header import STARTDATE, Header, sample_bytes
from jaxspline.formats.libraries import caught_warnings

if TYPE_CHECKING:
    import edfio


def _open(
    header: Header, data: bytes, records: int, count: int, **fields: str
) -> "edfio.Edf | edfio.Bdf":
    import edfio  # only here, so that restoring and the other formats do not wait for it

    fields = header.fields | fields | {"records": str(records), "duration": "1"}
    part = replace(header, fields=fields, signals=[{"count": str(count)}])
    return (edfio.read_bdf if header.kind == "BDF" else edfio.read_edf)(part.to_bytes() + data)


def decode(header: Header, data: UInt8[np.ndarray, "records bytes"]) -> Int[np.ndarray, " samples"]:
    """The stored values of one signal, from its bytes in each record."""
    count = data.shape[1] // sample_bytes(header.kind)
    return _open(header, data.tobytes(), len(data), count).signals[0].digital


def start(header: Header, fraction: float) -> str:
    """The ISO time of the first sample, `fraction` seconds after the header's time.

    It has no date if the file has no valid one. Raises ValueError if it has no valid time.
    """
    # Where the recording field has the date, a spoilt short date must not hide it.
    spare = {"date": "01.01.85"} if STARTDATE.match(header.fields["recording"]) else {}
    file, date = _open(header, b"", 0, 1, **spare), None
    with suppress(ValueError), caught_warnings():  # of two different dates
        date = file.startdate
    moment = dt.datetime.combine(date or dt.date(2000, 1, 1), file.starttime)
    moment += dt.timedelta(seconds=fraction)
    return moment.isoformat() if date else moment.time().isoformat()
