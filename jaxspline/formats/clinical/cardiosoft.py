"""GE CardioSoft XML, as in UK Biobank. No library reads it."""

import datetime as dt
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from ecgdatakit import ECGRecord, Lead

from jaxspline.errors import InputError
from jaxspline.formats.clinical.record import to_channels, to_recording
from jaxspline.formats.clinical.xml_document import Document, described
from jaxspline.formats.libraries import parsing
from jaxspline.recording import Recording

# The names that the other hospital formats give these fields.
_TEXTS = {
    "patient_id": "PatientInfo/PID",
    "last_name": "PatientInfo/Name/FamilyName",
    "first_name": "PatientInfo/Name/GivenName",
    "sex": "PatientInfo/Gender",
    "race": "PatientInfo/Race",
    "model": "ClinicalInfo/DeviceInfo/Desc",
    "software_version": "ClinicalInfo/DeviceInfo/SoftwareVer",
}
_NUMBERS = {
    "age": "PatientInfo/Age[@units='YEARS']",
    "height": "PatientInfo/Height[@units='CENTIMETERS']",
    "weight": "PatientInfo/Weight[@units='KILOGRAMS']",
    "lowpass": "FilterSetting/LowPass",
    "highpass": "FilterSetting/HighPass",
    "heart_rate": "RestingECGMeasurements/VentricularRate",
    "rr_interval": "RestingECGMeasurements/RRInterval",
    "pr_interval": "RestingECGMeasurements/PQInterval",
    "qrs_duration": "RestingECGMeasurements/QRSDuration",
    "qt_interval": "RestingECGMeasurements/QTInterval",
    "p_axis": "RestingECGMeasurements/PAxis",
    "qrs_axis": "RestingECGMeasurements/RAxis",
    "t_axis": "RestingECGMeasurements/TAxis",
}
_TAGS = "WaveformData|FullDisclosureData|SampleCountTotal(?=>\\s*-?\\d+\\s*,)"


def read_cardiosoft(path: Path) -> Recording:
    """The resting strip, or else the continuous recording of a test with exercise."""
    document = Document(path)
    root, record = document.root, ECGRecord()
    with parsing(path, "CardioSoft XML"):
        leads = _strip(root.find("StripData")) or _continuous(root.find("FullDisclosure"))
        medians = _strip(root.find("RestingECGMeasurements/MedianSamples"))
    if not leads:
        raise InputError(f"{path} holds no samples in StripData or FullDisclosure")
    record.recording.date = _moment(root.find("ObservationDateTime"))
    record.patient.birth_date = _moment(root.find("PatientInfo/BirthDateTime"))
    statements = root.iterfind("Interpretation/Diagnosis/DiagnosisText")
    record.interpretation.statements = [(each.text.strip(), "") for each in statements if each.text]
    recording = to_recording(record, to_channels(path, leads), to_channels(path, medians), [])
    recording.metadata["fields"] = recording.metadata.get("fields", {}) | _fields(root)
    return described(recording, document.data, document.encoding, _TAGS)


def _strip(section: Element | None) -> list[Lead]:
    if section is None:
        return []
    waveforms = section.findall("WaveformData")
    leads = [_lead(section, each.get("lead", ""), _numbers(each.text)) for each in waveforms]
    stated = section.findtext("ChannelSampleCountTotal", "").strip()
    if short := [lead for lead in leads if stated and 0 < len(lead.samples) < int(stated)]:
        raise ValueError(f"lead {short[0].label} has {len(short[0].samples):,} of {stated} samples")
    return [lead for lead in leads if len(lead.samples)]


def _continuous(section: Element | None) -> list[Lead]:
    """Its samples are interleaved, and may follow an element that counts them."""
    if section is None or (data := section.find("FullDisclosureData")) is None:
        return []
    values = _numbers(" ".join([data.text or "", *(child.tail or "" for child in data)]))
    names = [name.strip() for name in section.findtext("LeadOrder", "").split(",") if name.strip()]
    if not names or len(values) % len(names):
        raise ValueError(f"{len(values):,} samples do not fill the {len(names)} leads of LeadOrder")
    columns = zip(names, values.reshape(-1, len(names)).T, strict=True)
    return [_lead(section, *column) for column in columns if len(values)]


def _numbers(text: str | None) -> np.ndarray:
    return np.array((text or "").replace(",", " ").split(), float)


def _lead(section: Element, name: str, samples: np.ndarray) -> Lead:
    rate, step = (section.find(tag) for tag in ("SampleRate", "Resolution"))
    if rate is None or step is None or not (rate.text and step.text):
        raise ValueError(f"{section.tag} lacks its SampleRate or its Resolution")
    unit = step.get("units", "").removesuffix("perLsb")
    fs: Any = float(rate.text)
    return Lead(
        name, samples, fs, resolution=float(step.text.replace(",", ".")), resolution_unit=unit
    )


def _moment(element: Element | None) -> dt.datetime | None:
    with suppress(ValueError, OverflowError):
        if element is not None:
            tags = "Year", "Month", "Day", "Hour", "Minute", "Second"
            numbers: Any = [int(element.findtext(tag) or 0) for tag in tags]
            return dt.datetime(*numbers)
    return None


def _fields(root: Element) -> dict[str, Any]:
    fields: dict[str, Any] = {k: root.findtext(tag, "").strip() for k, tag in _TEXTS.items()}
    for name, tag in _NUMBERS.items():
        with suppress(ValueError):
            if np.isfinite(number := float(root.findtext(tag, "").replace(",", "."))):
                fields[name] = int(number) if number.is_integer() else number
    return {name: value for name, value in fields.items() if value != ""}
