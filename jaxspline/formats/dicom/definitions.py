"""The definition of a DICOM channel: its lead, unit and scale."""

from typing import Any

from jaxspline.formats import metadata as meta
from jaxspline.formats.dicom import codes
from jaxspline.formats.digital import Digitiser

Attributes = dict[str, Any]
_FILTERS = {
    "highpass": "FilterLowFrequency",
    "lowpass": "FilterHighFrequency",
    "notch": "NotchFilterFrequency",
}


def interpret(definition: Attributes) -> tuple[str, str, float, float]:
    """The name, unit, gain and baseline. A value is `sample * sensitivity * correction + zero`."""
    source = (definition.get("ChannelSourceSequence") or [{}])[0]
    unit = (definition.get("ChannelSensitivityUnitsSequence") or [{}])[0]
    texts = source.get("CodeValue"), source.get("CodeMeaning"), definition.get("ChannelLabel")
    name = codes.lead_name(*(str(text or "").strip() for text in texts))
    step = float(definition.get("ChannelSensitivity") or 1)
    step *= float(definition.get("ChannelSensitivityCorrectionFactor") or 1)
    zero = float(definition.get("ChannelBaseline") or 0)
    if not (1e-100 < abs(step) < 1e100 and abs(zero) < 1e100):
        raise ValueError(f"{name or 'a channel'} has no usable sensitivity and baseline")
    return name, codes.unit_name(str(unit.get("CodeValue") or "")), 1 / step, -zero / step + 0.0


def define(digitiser: Digitiser, bits: int, source: Attributes, fields: Attributes) -> Attributes:
    """The definition that the channel had in a DICOM `source`, with what has changed since."""
    channel = digitiser.channel
    name, *scale = interpret(source)
    definition = dict(source)
    if not source:
        definition["ChannelSampleSkew"] = "0"
        for field, keyword in _FILTERS.items():
            if hertz := meta.number(fields, field, 0, 1e9):
                definition[keyword] = decimal_string(hertz)
    if not source or name != channel.name:
        definition["ChannelSourceSequence"] = codes.lead_code(channel.name)
        definition["ChannelLabel"] = short_string(channel.name, 16)
    if not source or scale != [channel.unit, digitiser.gain, digitiser.baseline]:
        definition |= {
            "ChannelSensitivity": decimal_string(1 / digitiser.gain),
            "ChannelSensitivityUnitsSequence": codes.unit_code(channel.unit),
            "ChannelSensitivityCorrectionFactor": "1",
            "ChannelBaseline": decimal_string(-digitiser.baseline / digitiser.gain + 0.0),
            "WaveformBitsStored": bits,
        }
    return definition


def stored_range(bits: Any, widest: tuple[int, int]) -> tuple[int, int]:
    """The values that a channel with so many `WaveformBitsStored` may have (PS3.3 C.10.9.1.7)."""
    if type(bits) is not int or not 0 < bits <= 32:
        return widest
    low = -(1 << bits - 1) if widest[0] < 0 else 0
    return max(low, widest[0]), min(low + (1 << bits) - 1, widest[1])


def decimal_string(value: float) -> str:
    """`value` in the 16 characters that DICOM gives a number."""
    return next(text for digits in range(15, 0, -1) if len(text := f"{value:.{digits}g}") <= 16)


def short_string(text: str, most: int) -> str:
    """`text` as one value of at most `most` bytes. A backslash would begin another."""
    return meta.one_line(text).replace("\\", "/").encode()[:most].decode(errors="ignore").strip()
