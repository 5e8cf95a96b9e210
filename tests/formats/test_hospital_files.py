"""SCP-ECG, the XML formats and ISHNE, against published figures and a second decoding."""

import base64
import datetime as dt
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspline as js
from jaxspline import formats
from jaxspline.formats.clinical import markup

LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


def stored(recording):
    return np.stack([channel.samples[:] for channel in recording.channels], axis=1)


@pytest.mark.parametrize("name", ["rest.dcm", "rest.scp", "rest-aecg.xml"])
def test_one_ecg_reads_the_same_from_three_formats(data, name):
    oracle = pydicom.dcmread(data / "hospital/rest.dcm")
    recording = js.read(data / "hospital" / name)
    assert (recording.names, recording.fs, set(recording.units)) == (LEADS, 500, {"uV"})
    assert recording.metadata["start"] == "2002-11-22T09:10:00"
    assert_array_equal(recording.signal, oracle.waveform_array(0))
    assert recording.signal[0, 1] == -17.5
    assert_array_equal(recording.median_beats.signal[:599], oracle.waveform_array(1)[:599])


@pytest.mark.parametrize(
    ("name", "shape", "spread"),
    [("muse.xml", (5000, 8), 187.90), ("philips.xml", (5500, 12), 304.98)],
)
def test_makers_xml_has_the_published_figures(data, name, shape, spread):
    recording = js.read(data / "hospital" / name)
    assert (recording.signal.shape, recording.fs) == (shape, 500)
    assert recording.signal[:, 1].std() == pytest.approx(spread, abs=0.005)
    beats = recording.median_beats.signal
    assert len(beats) == 600 and 500 < np.abs(beats).max() < 5000


def test_muse_integers_are_those_in_the_file(data):
    recording = js.read(data / "hospital/muse.xml")
    for waveform in ElementTree.parse(data / "hospital/muse.xml").iter("Waveform"):
        leads = [base64.b64decode(each.text) for each in waveform.iter("WaveFormData")]
        median = waveform.findtext("WaveformType") == "Median"
        ours = stored(recording.median_beats if median else recording)
        assert_array_equal(ours.T, [np.frombuffer(lead, "<i2") for lead in leads])


@pytest.mark.parametrize(
    "name",
    ["rest.dcm", "rest.scp", "rest-aecg.xml", "muse.xml", "philips.xml", "struct.mat", "plain.mat"],
)
def test_lossless_archives_give_back_everything(data, name, tmp_path):
    nameless = tmp_path / "ecg"
    nameless.write_bytes((data / "hospital" / name).read_bytes())
    recording = js.read(nameless, fs=500)
    restored = js.decompress(js.compress(recording, max_error=0))
    assert_array_equal(restored.signal, recording.signal)
    assert restored.metadata == recording.metadata


@pytest.mark.parametrize("name", ["rest.dcm", "rest.scp", "rest-aecg.xml", "philips.xml"])
def test_without_metadata_nothing_of_the_patient_is_left(data, name, tmp_path):
    recording = js.read(data / "hospital" / name)
    bare = formats.without_metadata(recording)
    secrets = ("Xxxxx", "SBJ-123", "ZZDEMO", "1950", "2002", "2010")
    assert any(secret in str(recording.metadata) for secret in secrets)
    assert list(bare.metadata) == ["median"]
    js.write(bare, tmp_path / "bare.dcm")
    written = pydicom.dcmread(tmp_path / "bare.dcm")
    texts = [str(e.value) for e in written.iterall() if e.VR not in ("SQ", "OW", "UI")]
    assert not [secret for secret in secrets if secret in " ".join(texts)]
    assert_array_equal(written.waveform_array(0), recording.signal)


@pytest.mark.parametrize("name", ["rest.dcm", "rest.scp", "muse.xml", "struct.mat"])
def test_a_truncated_file_is_refused(data, name, tmp_path):
    whole = (data / "hospital" / name).read_bytes()
    for share in (0.002, 0.03, 0.5, 0.92, 0.999):
        (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(js.InputError, match=name):
            js.read(tmp_path / name, fs=500)


def test_other_outputs_keep_the_fields_as_comments_and_name_what_they_drop(data, tmp_path):
    notes = js.write(js.read(data / "hospital/rest.scp"), tmp_path / "out.hea")
    assert notes == [
        "of the source's description, only the usual fields were written",
        "the median beats were left out; .dcm holds them",
    ]
    assert "patient_id: SBJ-123" in js.read(tmp_path / "out.hea").metadata["comments"]


def test_an_scp_file_that_was_altered_gets_a_note(data, tmp_path):
    content = (data / "hospital/rest.scp").read_bytes().replace(b"SBJ-123", b"SBJ-124")
    (tmp_path / "a.scp").write_bytes(content)
    assert "CRC mismatch" in js.read(tmp_path / "a.scp").metadata["notes"][0]


def test_scp_leads_that_follow_each_other_keep_their_timing(tmp_path):
    def section(number, body, reserved=bytes(6)):
        return struct.pack("<HHIBB", 0, number, 16 + len(body), 10, 10) + reserved + body

    leads = section(3, struct.pack("<BBIIBIIB", 2, 0, 1, 3, 1, 4, 6, 2))
    rhythm = section(6, struct.pack("<HHBB2H6h", 5000, 3000, 0, 0, 6, 6, 1, 2, 3, 4, 5, 6))
    pointers = [(0, 56, 7), (1, 0, 0), (3, len(leads), 63), (6, len(rhythm), 63 + len(leads))]
    body = section(0, b"".join(struct.pack("<HII", *p) for p in pointers)) + leads + rhythm
    (tmp_path / "old").write_bytes(struct.pack("<HI", 0, 6 + len(body)) + body)
    recording = js.read(tmp_path / "old")
    gap = [np.nan] * 3
    assert_array_equal(recording.signal.T, [[5, 10, 15, *gap], [*gap, 20, 25, 30]])
    assert recording.fs == 1e6 / 3000


def aecg(*strips, step="0.002", prologue="", name="Roe"):
    sets = "".join(
        f"""<component><sequenceSet>
        <component><sequence><code code="TIME_RELATIVE"/>
          <value><head value="{2.5 * index}" unit="s"/><increment value="{step}" unit="s"/></value>
        </sequence></component>
        <component><sequence><code code="MDC_ECG_LEAD_{lead}"/><value>
          <origin value="0.1" unit="mV"/><scale value="5" unit="uV"/><digits>{digits}</digits>
        </value></sequence></component></sequenceSet></component>"""
        for index, (lead, digits) in enumerate(strips)
    )
    return f"""{prologue}<AnnotatedECG xmlns="urn:hl7-org:v3">
      <componentOf><timepointEvent><componentOf><subjectAssignment><subject><trialSubject>
        <subjectDemographicPerson><name>{name}</name></subjectDemographicPerson>
      </trialSubject></subject></subjectAssignment></componentOf></timepointEvent></componentOf>
      <component><series><code code="RHYTHM"/>{sets}</series></component></AnnotatedECG>"""


@pytest.fixture
def xml(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "ecg.xml").write_bytes(content.encode(encoding))
        return tmp_path / "ecg.xml"

    return save


def test_every_strip_of_an_aecg_is_a_recording(xml):
    found = dict(js.read_many(xml(aecg(("I", "1 2 3"), ("V1", "4 5")))))
    assert {name: each.names for name, each in found.items()} == {"0": ["I"], "1": ["V1"]}
    assert_allclose(found["1"].signal[:, 0], [120, 125])
    assert found["1"].metadata["fields"]["first_sample_time"] == "2.5 s"


def test_every_rhythm_of_a_muse_file_is_a_recording(xml):
    def waveform(values, checksum):
        payload = np.array(values, "<i2").tobytes()
        return f"""<Waveform><WaveformType>Rhythm</WaveformType><SampleBase>250</SampleBase>
          <LeadData><LeadID>II</LeadID><LeadDataCRC32>{checksum(payload)}</LeadDataCRC32>
          <WaveFormData>{base64.b64encode(payload).decode()}</WaveFormData></LeadData></Waveform>"""

    both = waveform([1, 2], zlib.crc32) + waveform([3], len)
    first, second = dict(js.read_many(xml(f"<RestingECG>{both}</RestingECG>"))).values()
    assert (stored(first).tolist(), stored(second).tolist()) == ([[1], [2]], [[3]])
    assert ["CRC32" in each.metadata["notes"][0] for each in (first, second)] == [False, True]
    assert first.units == [""]


@pytest.mark.parametrize(("step", "fs"), [("0.00277778", 360), ("0.003", 1 / 0.003)])
def test_an_aecg_rate_is_not_rounded_beyond_its_digits(xml, step, fs):
    assert js.read(xml(aecg(("I", "1 2"), step=step))).fs == fs


@pytest.mark.parametrize(
    ("declared", "encoding", "name"),
    [
        ("Shift_JIS", "shift_jis", "山田"),
        ("UTF-8", "latin-1", "Müller"),
        ("utf-16", "utf-8", "Çelik"),
    ],
)
def test_xml_in_any_encoding_after_a_long_comment(xml, declared, encoding, name):
    prologue = f'<?xml version="1.0" encoding="{declared}"?><!-- {"licence " * 999} -->'
    recording = js.read(xml(aecg(("I", "1 2"), prologue=prologue, name=name), encoding))
    assert recording.metadata["fields"]["last_name"] == name


@pytest.mark.parametrize(
    ("subset", "name", "cause"),
    [
        ('<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">', "&b;", "declares XML entities"),
        ('<!ENTITY a SYSTEM "{secret}">', "&a;", "declares XML entities"),
        (f'<!ATTLIST a b CDATA "{"c" * 999}">', "<a/>" * 99, "attributes that expand"),
        ("", "<a>" * 60 + "</a>" * 60, "more than 64 deep"),
        ("", "<a>", "truncated or damaged XML"),
    ],
    ids=["nested entities", "local file", "default attributes", "depth", "unclosed"],
)
def test_xml_is_held_to_its_limits(xml, tmp_path, subset, name, cause):
    (tmp_path / "secret").write_text("secret")
    prologue = f"<!DOCTYPE AnnotatedECG [{subset.format(secret=(tmp_path / 'secret').as_uri())}]>"
    with pytest.raises(js.InputError, match=cause):
        js.read(xml(aecg(("I", "1 2"), prologue=prologue, name=name)))


def ishne(path, samples, announced=None):
    """A file laid out as Badilini (1998) describes, with leads II, V5 and X."""
    comment, (length, width) = b"worn overnight\0", samples.shape
    header = bytearray(522)
    header[:8] = b"ISHNE1.0"
    sizes = len(comment), announced or length, 522, 522 + len(comment)
    struct.pack_into("<4ih40s40s", header, 10, *sizes, 1, b"Jane", b"Roe")
    struct.pack_into("<3h", header, 138, 29, 2, 2020)
    struct.pack_into("<3h4h", header, 150, 23, 59, 30, width, 6, 15, 2)
    struct.pack_into("<3h", header, 206, 2500, 10000, 1000)
    struct.pack_into("<h", header, 272, 200)
    path.write_bytes(header + comment + samples.astype("<i2").tobytes())
    return path


def test_ishne_samples_are_read_from_disk_in_parts(tmp_path):
    samples = np.random.default_rng(0).integers(-2000, 2000, (20_000, 3))
    samples[15_000:15_010, 1] = -32768
    recording = js.read(ishne(tmp_path / "holter.ecg", samples))
    assert (recording.names, recording.fs) == (["II", "V5", "X"], 200)
    assert recording.metadata["start"] == dt.datetime(2020, 2, 29, 23, 59, 30).isoformat()
    assert recording.metadata["fields"]["comments"] == "worn overnight"
    assert "notes" not in recording.metadata
    assert_allclose(recording.signal, np.where(samples == -32768, np.nan, samples) * [2.5, 10, 1])
    assert not isinstance(recording.channels[0].samples, np.ndarray)


def test_an_ishne_file_that_is_cut_short_says_so(tmp_path):
    path = ishne(tmp_path / "holter.ecg", np.ones((100, 3)), announced=1000)
    path.write_bytes(path.read_bytes()[:-2])
    assert js.read(path).metadata["notes"] == [
        "the file ends inside a frame of samples, which only the description keeps",
        "the header announces 1,000 samples; each lead has 99",
    ]


def test_median_beats_in_existing_archives_stay_readable():
    median = {
        "leads": [[3, 500.0, name, "uV", 0.4, 0.0] for name in ("I", "II", "aVR")],
        "samples": "4ABHABwAAAEDTKiVO+IT1SOYx/qE56HHqhzf0WtwdZEra2AA",
    }
    beats = js.Recording((), metadata={"median": median}).median_beats
    assert_array_equal(stored(beats).T, [[1, -5, 300], [2, 8, np.nan], [-1, -2, 7]])


@pytest.mark.parametrize("damage", [{"leads": []}, {"samples": "AAAA"}, {"leads": [[2**40]]}])
def test_damaged_median_beats_are_an_error(data, damage):
    recording = js.read(data / "hospital/muse.xml")
    recording.metadata["median"].update(damage)
    with pytest.raises(js.InputError, match="median beats"):
        _ = recording.median_beats


def test_cardiosoft_has_the_published_figures(data):
    recording = js.read(data / "faults/cardiosoft.xml")
    assert (recording.names, recording.fs, recording.signal.shape) == (LEADS, 500, (5000, 12))
    assert (recording.channels[1].gain, recording.units[1]) == (1 / 5, "uV")
    assert recording.signal[:, 1].std() == pytest.approx(148.2, abs=0.05)
    assert recording.median_beats.signal.shape[1] == 12


def test_cardiosoft_without_a_strip_gives_its_continuous_recording(xml):
    def document(values):
        return xml(f"""<CardiologyXML><FullDisclosure><SampleRate units="Hz">200</SampleRate>
          <Resolution units="uVperLsb">5</Resolution><LeadOrder>I,II</LeadOrder>
          <FullDisclosureData>{values}</FullDisclosureData></FullDisclosure></CardiologyXML>""")

    recording = js.read(document("1,2,\n3,4,-5,6"))
    assert (recording.names, recording.fs) == (["I", "II"], 200)
    assert recording.signal.tolist() == [[5, 10], [15, 20], [-25, 30]]
    with pytest.raises(js.InputError, match="3 samples do not fill the 2 leads"):
        js.read(document("1,2,3"))


def test_scp_samples_may_count_from_zero(data):
    recording = js.read(data / "faults/scp-start-0.scp")
    assert (recording.signal.shape, recording.fs) == ((10_000, 8), 1000)
    assert stored(recording)[:3, 0].tolist() == [254, 246, 251]
    assert recording.signal[0, 0] == pytest.approx(254 * 0.183)
    assert not any("CRC" in note for note in recording.metadata["notes"])


def test_ishne_beat_labels_are_annotations(data):
    content = (data / "faults/ishne.ann").read_bytes()
    origin = 522 + struct.unpack_from("<i", content, 10)[0]
    beats = list(struct.iter_unpack("<cBH", content[origin + 4 :]))
    samples = struct.unpack_from("<I", content, origin)[0] + np.cumsum([b[2] for b in beats])
    recording = js.decompress(js.compress(js.read(data / "faults/ishne.ecg")))
    assert [mark.label for mark in recording.annotations] == [b[0].decode() for b in beats]
    assert_allclose([mark.time for mark in recording.annotations], samples / recording.fs)


def test_checksum_notes_stay_with_their_files_under_threads(data, tmp_path):
    content = (data / "faults/scp-start-0.scp").read_bytes()
    (tmp_path / "0").write_bytes(content)
    (tmp_path / "1").write_bytes(bytes([content[0] ^ 1]) + content[1:])

    def is_damaged(number):
        return "CRC" in str(js.read(tmp_path / str(number % 2)).metadata["notes"])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(is_damaged, range(120))) == [False, True] * 60


def test_each_strip_of_an_aecg_is_parsed_without_the_others(xml, monkeypatch):
    sizes, parse = [], markup.parse

    def watched(parser, content, *others):
        sizes.append(len(content))
        return parse(parser, content, *others)

    monkeypatch.setattr(markup, "parse", watched)
    path = xml(aecg(*[("I", "1 2 3 " * 200)] * 30))
    assert len(list(js.read_many(path))) == 30
    assert sum(sizes) < 1.5 * path.stat().st_size
