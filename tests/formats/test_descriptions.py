"""Nothing in a hospital file is dropped in silence: it is in the archive, or a note names it."""

import base64
import binascii
import io
import re
import struct
from copy import deepcopy

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_array_equal

import jaxspline as js
from jaxspline import formats
from jaxspline.formats.description import parts
from jaxspline.formats.description.rebuilding import rebuilt

pytestmark = pytest.mark.filterwarnings("ignore:Invalid value for VR UI")  # in rest.dcm

XML = [
    "hospital/rest-aecg.xml",
    "hospital/muse.xml",
    "hospital/philips.xml",
    "faults/cardiosoft.xml",
]
REBUILT = [
    "hospital/rest.dcm", "hospital/rest-aecg.xml", "hospital/muse.xml", "faults/cardiosoft.xml",
    "faults/scp-start-0.scp", "faults/ishne.ecg",
]  # fmt: skip


def archived(path):
    return js.decompress(js.compress(js.read(path), max_error=0))


def kept(recording):
    """All the bytes that the description holds as they were."""

    def of(part):
        if isinstance(part, str):
            return part.encode()
        if "packed" in part:
            return b"".join(rebuilt({"parts": [part]}, recording))
        return b""

    files = recording.metadata["description"]
    return b"".join(of(part) for file in files for part in file["parts"])


@pytest.mark.parametrize("name", REBUILT)
def test_the_description_and_the_samples_are_the_whole_file(data, name):
    recording = archived(path := data / name)
    described = recording.metadata["description"]
    assert b"".join(rebuilt(described[0], recording)) == path.read_bytes()
    assert len(kept(recording)) < path.stat().st_size / 2


def in_xml(content, marker, waveform, rng):
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1"
    text = content.decode(encoding)
    if waveform:
        tags = "digits|WaveFormData|WaveformData|parsedwaveforms"
        tag = re.search(f"<({tags})[ >]", text)[1]
        marker = f"<Extra><{tag}2>{marker}</{tag}2></Extra>"
    else:
        marker = rng.choice([f"<!--{marker}-->", f"<x>{marker}</x>", f'<x y="{marker}"/>'])
    ends = [found.end() for found in re.finditer(r"</[\w:]+>", text)][:-1]
    at = rng.choice(ends)
    return (text[:at] + marker + text[at:]).encode(encoding)


def in_dicom(content, marker, waveform, rng):
    dataset = pydicom.dcmread(io.BytesIO(content))
    items = [dataset, *(item for e in dataset.iterall() if e.VR == "SQ" for item in e.value)]
    block = items[rng.integers(len(items))].private_block(0x7001, "MAKER", create=True)
    block.add_new(1, "OB" if waveform else "UT", marker.encode() if waveform else marker)
    dataset.save_as(file := io.BytesIO())
    return file.getvalue()


def in_scp(content, marker, waveform, rng):
    """After the record, or in a section of the maker's own that the record's length covers."""
    if rng.random() < 0.5:
        return content + marker.encode()
    section = struct.pack("<HIBB6x", 200, 16 + len(marker), 20, 20) + marker.encode()
    body = content[6:] + struct.pack("<H", binascii.crc_hqx(section, 0xFFFF)) + section
    body = struct.pack("<I", 6 + len(body)) + body
    return struct.pack("<H", binascii.crc_hqx(body, 0xFFFF)) + body


def in_ishne(content, marker, waveform, rng):
    """In the header's reserved bytes, or after a zero in its comment."""
    if not waveform and rng.random() < 0.5:
        at = rng.integers(274, 522 - len(marker))
        return content[:at] + marker.encode() + content[at + len(marker) :]
    (size,) = struct.unpack_from("<i", content, 10)
    head, added = bytearray(content[: 522 + size]), b"\0\0" + marker.encode()
    struct.pack_into("<i", head, 10, size + len(added))
    struct.pack_into("<i", head, 22, len(head) + len(added))
    return bytes(head) + added + content[len(head) :]


PLANTERS = dict.fromkeys(XML, in_xml) | {
    "hospital/rest.dcm": in_dicom,
    "hospital/rest.scp": in_scp,
    "faults/scp-start-0.scp": in_scp,
    "faults/ishne.ecg": in_ishne,
}


@pytest.mark.parametrize("name", PLANTERS)
def test_what_is_planted_anywhere_is_in_the_archive(data, name, tmp_path):
    content, rng = (data / name).read_bytes(), np.random.default_rng(17)
    signal = js.read(data / name).signal
    for trial in range(8):
        waveform = trial % 2
        values = rng.integers(-900, 900, 600 if waveform else 6).astype("<i2")
        marker = base64.b64encode(values.tobytes()).decode()
        (path := tmp_path / "planted").write_bytes(PLANTERS[name](content, marker, waveform, rng))
        recording = archived(path) if trial < 2 else js.read(path)
        assert marker.encode() in kept(recording)
        assert_array_equal(recording.signal, signal)
        assert marker not in str(formats.without_metadata(recording).metadata)


def copy_of(text, opening, closing, change):
    """The document with its last such element once more, changed."""
    start = text.rindex(opening)
    end = text.index(closing, start) + len(closing)
    return text[:end] + change(text[start:end]) + text[end:]


@pytest.mark.parametrize(
    ("name", "opening", "closing", "old", "new", "count"),
    [
        ("hospital/muse.xml", "<Waveform>", "</Waveform>", ">Rhythm<", ">Pace<", 8),
        ("hospital/rest-aecg.xml", "<derivation>", "</derivation>", "REPRESENTATIVE_BEAT", "X", 12),
        ("faults/cardiosoft.xml", "<StripData>", "</StripData>", "StripData", "Other", 12),
    ],
)
def test_a_further_waveform_is_kept_and_named(
    data, tmp_path, name, opening, closing, old, new, count
):
    text = (data / name).read_bytes().decode("latin-1")
    content = copy_of(text, opening, closing, lambda own: own.replace(old, new)).encode("latin-1")
    (path := tmp_path / "ecg.xml").write_bytes(content)
    recording = archived(path)
    assert any(f"{count} further leads" in note for note in recording.metadata["notes"])
    assert b"".join(rebuilt(recording.metadata["description"][0], recording)) == content


def test_a_further_dicom_group_becomes_channels(data, tmp_path):
    dataset = pydicom.dcmread(data / "hospital/rest.dcm")
    dataset.WaveformSequence.append(deepcopy(dataset.WaveformSequence[1]))
    dataset.save_as(path := tmp_path / "ecg.dcm")
    recording = archived(path)
    assert len(recording.channels) == 24
    assert b"".join(rebuilt(recording.metadata["description"][0], recording)) == path.read_bytes()


def test_a_second_scp_record_is_kept_and_named(data, tmp_path):
    second = (data / "faults/scp-start-0.scp").read_bytes()
    (path := tmp_path / "a.scp").write_bytes((data / "hospital/rest.scp").read_bytes() + second)
    recording = archived(path)
    assert any("of a further record" in note for note in recording.metadata["notes"])
    assert recording.metadata["description"][0]["parts"][-1].encode("latin-1").endswith(second)


def test_a_description_too_large_for_an_archive_is_cut_with_a_note(two_leads, monkeypatch):
    monkeypatch.setattr(parts, "_MOST_BYTES", 100)
    metadata = parts.with_description(two_leads, parts.file(["head", "x" * 200])).metadata
    assert metadata["description"] == [{"parts": ["head", {"omitted": 200}]}]
    assert "200 bytes beside the samples" in metadata["notes"][0]


@pytest.mark.parametrize(
    "part",
    [
        7,
        {"omitted": 9},
        {"packed": "AAAA"[:3]},
        {"samples": [[2]], "frames": 1, "type": "<i2"},
        {"samples": [[0]], "frames": 501, "type": "<i2"},
        {"samples": [[0]], "frames": 1, "type": "no type"},
        {"base64": ["abc"], "lines": [["\n", [9]]]},
    ],
)
def test_a_description_that_does_not_fit_is_an_error(two_leads, part):
    with pytest.raises(js.InputError):
        list(rebuilt({"parts": [part]}, two_leads))
