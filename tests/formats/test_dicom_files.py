"""DICOM waveforms in and out, against pydicom and, where it is installed, dciodvfy."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import Dataset, uid
from pydicom.valuerep import DT
from pydicom.waveforms import multiplex_array

import jaxspline as js

pytestmark = pytest.mark.filterwarnings("ignore:Invalid value for VR UI")  # in rest.dcm
INTERPRETATIONS = {"i1": "SB", "i2": "SS", "u2": "US", "i4": "SL", "u4": "UL"}


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def group(values, dtype="<i2", padding=None, **attributes):
    values = np.array(values).astype(dtype)
    unit = item(CodeValue="mV", CodingSchemeDesignator="UCUM", CodeMeaning="millivolt")
    definitions = [
        item(
            ChannelSourceSequence=[item(CodeValue=f"2:{k + 1}", CodingSchemeDesignator="MDC")],
            ChannelSensitivity=0.005,
            ChannelSensitivityUnitsSequence=[unit],
            ChannelSensitivityCorrectionFactor=0.98,
            ChannelBaseline=-0.25,
        )
        for k in range(values.shape[1])
    ]
    made = item(
        NumberOfWaveformChannels=values.shape[1],
        NumberOfWaveformSamples=len(values),
        SamplingFrequency=499.5,
        ChannelDefinitionSequence=definitions,
        WaveformBitsAllocated=8 * values.itemsize,
        WaveformSampleInterpretation=INTERPRETATIONS[dtype[-2:]],
        **attributes,
    )
    made.add_new("WaveformData", "OW", values.tobytes() + bytes(values.nbytes % 2))
    if padding is not None:
        made.add_new("WaveformPaddingValue", "OW", np.array(padding, dtype).tobytes())
    return made


def save(path, *groups, syntax=uid.ExplicitVRLittleEndian, kind=uid.GeneralECGWaveformStorage):
    dataset = item(SOPClassUID=kind, SOPInstanceUID="1.2.3", SpecificCharacterSet="ISO_IR 100")
    dataset.update({"PatientName": "Müller^Jo", "WaveformSequence": list(groups)})
    dataset.private_block(0x0009, "MAKER", create=True).add_new(1, "FD", [0.5, 2.0])
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return path


@pytest.fixture
def written(tmp_path):
    """Writes a recording, and gives pydicom's reading of it with the notes."""

    def write(recording):
        notes = js.write(recording, tmp_path / "out.dcm", force=True)
        return pydicom.dcmread(tmp_path / "out.dcm"), " ".join(notes)

    return write


def test_a_lossless_archive_restores_the_whole_file(data, written):
    original = pydicom.dcmread(data / "hospital/rest.dcm")
    archive = js.compress(js.read(data / "hospital/rest.dcm"), max_error=0)
    restored, notes = written(js.decompress(archive))
    assert restored.WaveformSequence == original.WaveformSequence
    differing = {each.keyword for each in original if restored[each.tag] != each}
    malformed = {"SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"}
    assert differing == {*malformed, "WaveformAnnotationSequence"}
    assert all(restored[keyword].value.is_valid for keyword in malformed) and "UIDs" in notes
    filled = [each for each in original.WaveformAnnotationSequence if len(each)]
    assert list(restored.WaveformAnnotationSequence) == filled

    part, notes = written(js.decompress(archive, start=2, end=3, channels=["V1", "II"]))
    assert_array_equal(part.waveform_array(0), original.waveform_array(0)[1000:1500, [6, 1]])
    assert (part.AcquisitionDateTime, part.PatientID) == ("20021122091002", "SBJ-123")
    assert part.StudyInstanceUID == restored.StudyInstanceUID
    assert part.SOPInstanceUID != restored.SOPInstanceUID
    assert "WaveformAnnotationSequence" not in part and "annotations were left out" in notes


@pytest.mark.parametrize("dtype", ["i1", "<i2", "<u2", "<i4"])
@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian])
def test_each_type_of_sample_comes_back(tmp_path, written, dtype, syntax):
    kind = np.iinfo(dtype)
    path = save(tmp_path / "a", group([[kind.min], [3], [kind.max]], dtype), syntax=syntax)
    recording, original = js.read(path), pydicom.dcmread(path)
    assert (recording.fs, recording.names, recording.units) == (499.5, ["I"], ["mV"])
    assert_allclose(recording.signal, original.waveform_array(0), rtol=1e-14)
    restored, _ = written(recording)
    assert restored.WaveformSequence == original.WaveformSequence
    assert (restored.PatientName, restored.SOPInstanceUID) == ("Müller^Jo", "1.2.3")
    assert restored[0x00091001].value == original[0x00091001].value


def test_big_endian_samples_and_a_file_without_preamble(tmp_path):
    path = save(tmp_path / "a.dcm", group([[1], [-300]], ">i2"), syntax=uid.ExplicitVRBigEndian)
    path.write_bytes(path.read_bytes()[132:])
    assert js.read(path).channels[0].samples[:].tolist() == [1, -300]


@pytest.mark.parametrize(
    ("padding", "missing"), [(0, False), (7, False), (-32768, True), (900, True)]
)
def test_padding_is_missing_only_if_it_cannot_be_a_sample(tmp_path, written, padding, missing):
    path = save(tmp_path / "a", group([[-5], [padding], [20]], padding=padding))
    recording = js.read(path)
    assert np.isnan(recording.signal[:, 0]).tolist() == [False, missing, False]
    assert written(recording)[0].WaveformSequence == pydicom.dcmread(path).WaveformSequence


def test_groups_that_follow_each_other_keep_their_timing(tmp_path, written):
    late = group([[3, 4]], MultiplexGroupTimeOffset=4.004)
    path = save(tmp_path / "a", group([[1], [2]], MultiplexGroupTimeOffset=0), late)
    recording = js.read(path)
    assert_array_equal(recording.channels[2].samples[:], [np.nan, np.nan, 4])
    assert written(recording)[0].WaveformSequence == pydicom.dcmread(path).WaveformSequence


def test_changed_samples_are_a_new_derived_instance(tmp_path, written):
    recording = js.read(save(tmp_path / "a", group([[1], [2]], WaveformOriginality="ORIGINAL")))
    lead = replace(recording.channels[0], samples=np.array([1.0, 3.0]), name="V2", gain=100.0)
    restored, _ = written(replace(recording, channels=(lead,)))
    assert restored.SOPInstanceUID != "1.2.3"
    assert restored.WaveformSequence[0].WaveformOriginality == "DERIVED"
    assert_allclose(restored.waveform_array(0)[:, 0], lead.physical())
    assert js.read(tmp_path / "out.dcm").names == ["V2"]


def test_a_picture_is_called_that(tmp_path):
    with pytest.raises(js.InputError, match="without a waveform: it is CT Image Storage"):
        js.read(save(tmp_path / "a", kind=uid.CTImageStorage))


def test_any_recording_with_gaps_annotations_and_odd_text(two_leads, written, tmp_path):
    first, second = two_leads.channels
    first.samples[10:20] = np.nan
    recording = js.Recording(
        (first, replace(second, name="a\\b\nc", unit="µV")),
        (js.Annotation(0.5, "N"), js.Annotation(1.25, "Müde", 0.5)),
        {"start": "2020-02-29T23:59:30.250000", "fields": {"last_name": "R^o=e\\", "sex": "F"}},
    )
    dataset, _ = written(recording)
    assert dataset.SOPClassUID == uid.TwelveLeadECGWaveformStorage
    assert (dataset.PatientName, dataset.PatientSex) == ("R o e/", "F")
    assert (multiplex_array(dataset, 0)[10:20, 0] == -32768).all()
    assert_allclose(dataset.waveform_array(0)[20:], recording.signal[20:], atol=1e-12)
    back = js.read(tmp_path / "out.dcm")
    assert_allclose(back.signal, recording.signal, atol=1e-12)
    assert (back.names, back.units) == (["I", "a/b c"], ["mV", "uV"])
    assert back.annotations == recording.annotations
    assert back.metadata["start"] == recording.metadata["start"]


@pytest.mark.parametrize(
    ("values", "fs", "kind", "note"),
    [
        (np.arange(20_000) % 99, 500, uid.GeneralECGWaveformStorage, None),
        ([1, 2], 128, uid.AmbulatoryECGWaveformStorage, None),
        ([40_000, 90_000], 500, uid.TwelveLeadECGWaveformStorage, None),
        ([0, 90_000], 500, uid.General32bitECGWaveformStorage, "32 bits"),
        ([1, 2], 8000, uid.GeneralECGWaveformStorage, "may refuse"),
    ],
)
def test_integers_stay_exact_in_the_class_that_fits(written, values, fs, kind, note):
    lead = js.Channel(np.array(values, float), fs, "II", "uV")
    dataset, notes = written(js.Recording((lead,), metadata={"start": "2020-01-01T00:00:00"}))
    assert_array_equal(dataset.waveform_array(0)[:, 0], values)
    assert dataset.SOPClassUID == kind
    assert note in notes if note else not notes


@pytest.mark.parametrize("offset", [0, 1e3])
def test_floats_are_rounded_to_16_bits_by_as_much_as_the_note_says(written, offset):
    values = offset + np.random.default_rng(0).normal(size=500)
    dataset, notes = written(js.Recording((js.Channel(values, 500, "I", "mV", storage="float64"),)))
    error = np.abs(dataset.waveform_array(0)[:, 0] - values).max()
    assert f"I by up to {error:.3g} mV" in notes and error < np.ptp(values) / 2**16


@pytest.mark.parametrize(
    "metadata",
    [
        {"dicom": {"Rows": "many"}},
        {"dicom": {"00020010 UI": "1.2"}},
        {"dicom": {"WaveformAnnotationSequence": 3}},
        {"dicom_groups": [{"channels": [{"ChannelSensitivity": "0"}], "attributes": {}}]},
        {"dicom_groups": [7]},
    ],
)
def test_a_foreign_header_that_cannot_be_written_costs_no_samples(two_leads, written, metadata):
    dataset, notes = written(replace(two_leads, metadata=metadata))
    assert_allclose(dataset.waveform_array(0), two_leads.signal, atol=1e-12)
    assert "header cannot be written" in notes


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy of dicom3tools is absent")
@pytest.mark.parametrize("name", ["hospital/philips.xml", "hospital/muse.xml", "wfdb/v102s"])
def test_the_standards_required_modules_are_there(data, tmp_path, name):
    js.write(js.read(data / name), tmp_path / "out.dcm")
    report = subprocess.run(["dciodvfy", tmp_path / "out.dcm"], capture_output=True, text=True)
    assert "ECG" in report.stderr and "Error" not in report.stderr


def restored(path, max_error=0, **part):
    return js.decompress(js.compress(js.read(path), max_error=max_error), **part)


def timed(text):
    return item(
        UnformattedTextValue=text,
        ReferencedWaveformChannels=[1, 0],
        TemporalRangeType="POINT",
        ReferencedTimeOffsets=0.001,
    )


@pytest.mark.parametrize("case", ["characters", "annotations", "EEG", "unsigned"])
def test_a_file_that_keeps_its_uid_keeps_its_bytes(tmp_path, written, case):
    values = np.arange(12).reshape(6, 2) + 3 * 10**9 * (case == "unsigned")
    own = group(values, {"EEG": "<i4", "unsigned": "<u4"}.get(case, "<i2"))
    kind = uid.RoutineScalpElectroencephalogramWaveformStorage
    path = save(tmp_path / "a.dcm", own, **{"kind": kind} if case == "EEG" else {})
    if case == "characters":
        path.write_bytes(path.read_bytes().replace(b"ISO_IR 100", b"ISO_IR 192"))
    elif case == "annotations":
        dataset = pydicom.dcmread(path)
        dataset.WaveformAnnotationSequence = [timed("one\r\ntwo"), timed("ä" * 1000)]
        dataset.save_as(path)
    recording = restored(path)
    written(recording)
    assert (tmp_path / "out.dcm").read_bytes() == path.read_bytes()
    assert recording.metadata["dicom"]["PatientName"] == "Müller^Jo"
    recording.metadata["dicom"]["PatientID"] = "new"
    changed, _ = written(recording)
    assert (changed.PatientID, changed.PatientName) == ("new", "Müller^Jo")
    assert changed.SOPInstanceUID != "1.2.3"
    assert (changed.SOPClassUID == kind) == (case == "EEG")
    assert_array_equal(multiplex_array(changed, 0, as_raw=True), values)


@pytest.mark.parametrize(
    ("offsets", "start", "seconds"), [((0, 5000), 6, 6), ((0, 5000), 2, 2), ((60_000,), 1, 61)]
)
def test_the_samples_of_a_part_keep_their_times(tmp_path, written, offsets, start, seconds):
    groups = [group(np.arange(5000)[:, None], MultiplexGroupTimeOffset=each) for each in offsets]
    for each in groups:
        each.SamplingFrequency = 500
    dataset = pydicom.dcmread(save(tmp_path / "a.dcm", *groups))
    dataset.AcquisitionDateTime = "20240102100000"
    dataset.save_as(tmp_path / "a.dcm")
    part, _ = written(restored(tmp_path / "a.dcm", start=start, end=9))
    origin = (DT(part.AcquisitionDateTime) - DT("20240102100000")).total_seconds()
    for index, (offset, each) in enumerate(zip(offsets, part.WaveformSequence, strict=True)):
        begins = origin + float(each.get("MultiplexGroupTimeOffset") or 0) / 1000
        last = multiplex_array(part, index, as_raw=True)[-1, 0]
        assert begins >= seconds
        assert begins + (each.NumberOfWaveformSamples - 1) / 500 == pytest.approx(
            offset / 1000 + last / 500
        )


def test_a_lossy_copy_fits_the_bits_stored(tmp_path, written):
    values = np.clip(3000 * np.sin(np.arange(3000) / 9.1) ** 9, -2048, 2047)[:, None]
    own = group(values)
    own.ChannelDefinitionSequence[0].WaveformBitsStored = 12
    copy, _ = written(restored(save(tmp_path / "a.dcm", own), max_error=0.3))
    found = multiplex_array(copy, 0, as_raw=True)
    assert copy.WaveformSequence[0].ChannelDefinitionSequence[0].WaveformBitsStored == 12
    assert found.min() >= -2048 and found.max() <= 2047 and (found != values.astype(int)).any()
