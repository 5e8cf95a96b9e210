"""The attributes of a DICOM file that lie outside its waveforms."""

import datetime as dt
import hashlib
import re
import uuid
from collections.abc import Iterator
from typing import Any

from jaxspline.formats import metadata as meta
from jaxspline.formats.dicom import codes
from jaxspline.formats.dicom.definitions import Attributes, decimal_string, short_string
from jaxspline.recording import Annotation, Recording

NO_TIME = "19000101000000"  # the standard requires a time, and this is plainly none
# The standard's required attributes that may be empty, or that no other format has.
_REQUIRED: Attributes = {
    **dict.fromkeys([
        "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime",
        "ReferringPhysicianName", "StudyID", "AccessionNumber", "Manufacturer",
    ]),
    "Modality": "ECG", "SeriesNumber": "1", "InstanceNumber": "1", "AcquisitionContextSequence": [],
}  # fmt: skip
# A field of the other hospital formats, its attribute, and the bytes that it may have.
_FIELDS = (
    ("patient_id", "PatientID", 64),
    ("manufacturer", "Manufacturer", 64),
    ("model", "ManufacturerModelName", 64),
    ("serial_number", "DeviceSerialNumber", 64),
    ("software_version", "SoftwareVersions", 64),
    ("institution", "InstitutionName", 64),
    ("department", "InstitutionalDepartmentName", 64),
    ("device_name", "StationName", 16),
    ("clinical_history", "AdditionalPatientHistory", 10240),
)
_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
_UID = re.compile(r"(0|[1-9]\d*)(\.(0|[1-9]\d*))+")
_LONGEST_TEXT = 1024
_WHOLE_FIRST_GROUP = {"ReferencedWaveformChannels": [1, 0]}


def build_header(recording: Recording, source: Attributes, notes: list[str]) -> Attributes:
    """The source's header if that was DICOM, else one made from what the recording says."""
    fields: dict[str, Any] = meta.entry(recording.metadata, "fields", {})
    times = _times(recording)
    header = _REQUIRED | times | (source or _patient(fields))
    if meta.offset(recording):
        zone = re.search(r"[-+]\d{4}$|$", str(header["AcquisitionDateTime"]).strip())
        header["AcquisitionDateTime"] = times["AcquisitionDateTime"] + (zone[0] if zone else "")
    if not source and "StudyDate" not in times:
        notes.append("DICOM requires a date, which the recording lacks; 1900-01-01 stands for it")
    items = [
        *(header.pop("WaveformAnnotationSequence", None) or ()),
        *_findings(fields),
        *map(_timed, recording.annotations),
    ]
    if fields:
        notes.append("of the source's fields, DICOM got the patient, device, filters and findings")
    if comments := "\r\n".join(map(meta.one_line, meta.strings(recording.metadata, "comments"))):
        header["PatientComments"] = comments.encode()[:10240].decode(errors="ignore")
        if header["PatientComments"] != comments:
            notes.append("the comments were cut to the 10,240 bytes that DICOM allows")
    if recording.metadata.get("edf"):
        notes.append("EDF's header fields were left out")
    if any(len(each.label) > _LONGEST_TEXT for each in recording.annotations):
        notes.append(f"annotations were cut to the {_LONGEST_TEXT:,} characters that DICOM allows")
    if any(each.source or each.metadata for each in recording.annotations):
        notes.append("DICOM annotations keep only their time, symbol and text")
    return header | meta.compact(WaveformAnnotationSequence=items)


def malformed_uids(header: Attributes) -> list[str]:
    stated = {keyword: str(header[keyword]) for keyword in _UIDS if header.get(keyword)}
    return [
        keyword for keyword, text in stated.items() if len(text) > 64 or not _UID.fullmatch(text)
    ]


def identify(header: Attributes, content: bytes, notes: list[str]) -> None:
    """Fill in the identifiers that are absent or malformed, the same for the same `content`."""
    if malformed := malformed_uids(header):
        notes.append("malformed identifiers (UIDs) were replaced, since viewers refuse them")
    for keyword in _UIDS:
        if (stated := str(header.get(keyword) or "")) and keyword not in malformed:
            continue
        digest = hashlib.sha256(keyword.encode() + (stated.encode() or content)).digest()
        header[keyword] = f"2.25.{uuid.UUID(bytes=digest[:16], version=5).int}"


def _times(recording: Recording) -> Attributes:
    date, time = meta.start(recording)
    moment = dt.datetime.combine(date or dt.date(1900, 1, 1), time or dt.time())
    day = moment.date().isoformat().replace("-", "")
    clock = moment.time().isoformat().replace(":", "")
    times = {"AcquisitionDateTime": day + clock, "ContentDate": day, "ContentTime": clock}
    return times | ({"StudyDate": day, "StudyTime": clock} if date else {})


def _patient(fields: dict[str, Any]) -> Attributes:
    def text(field: str, most: int = 64) -> str:
        return short_string(meta.entry(fields, field, ""), most)

    def person(*parts: str) -> str:
        names = (re.sub("[=^]", " ", text(part)) for part in parts)
        return short_string("^".join(names), 64).rstrip("^")

    born, zone = text("birth_date").replace("-", ""), text("utc_offset")
    age = meta.number(fields, "age", 0, 999)
    height, weight = (meta.number(fields, field, 0, 1000) for field in ("height", "weight"))
    return meta.compact(
        PatientName=person("last_name", "first_name"),
        ReferringPhysicianName=person("referring_physician"),
        OperatorsName=person("technician"),
        PatientBirthDate=re.fullmatch(r"\d{8}", born) and born,
        TimezoneOffsetFromUTC=re.fullmatch(r"[-+]\d{4}", zone) and zone,
        PatientSex={"m": "M", "male": "M", "f": "F", "female": "F"}.get(text("sex").lower()),
        PatientAge=age and f"{int(age):03}Y",
        PatientSize=height and decimal_string(height / 100),
        PatientWeight=weight and decimal_string(weight),
        **{keyword: text(field, most) for field, keyword, most in _FIELDS},
    )


def _findings(fields: dict[str, Any]) -> Iterator[Attributes]:
    for statement in meta.strings(fields, "statements"):
        yield _WHOLE_FIRST_GROUP | {"UnformattedTextValue": _text(statement)}
    for field, value, meaning, unit in codes.MEASUREMENTS:
        if (number := meta.number(fields, field, -1e6, 1e6)) is not None:
            yield _WHOLE_FIRST_GROUP | {
                "ConceptNameCodeSequence": codes.code("MDC", value, meaning),
                "NumericValue": decimal_string(number),
                "MeasurementUnitsCodeSequence": codes.unit_code(unit),
            }


def _timed(annotation: Annotation) -> Attributes:
    times = [annotation.time]
    if annotation.duration:
        times.append(annotation.time + annotation.duration)
    detail = meta.entry(annotation.metadata, "aux", "")
    return _WHOLE_FIRST_GROUP | {
        "UnformattedTextValue": _text(f"{annotation.label} {detail}".rstrip(" \0")),
        "TemporalRangeType": "SEGMENT" if annotation.duration else "POINT",
        "ReferencedTimeOffsets": "\\".join(map(decimal_string, times)),
    }


def _text(text: str) -> str:
    """Short text, which may have line and page breaks but no other control characters."""
    allowed = re.sub(r"[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
    return allowed[:_LONGEST_TEXT].rstrip(" ") or "?"
