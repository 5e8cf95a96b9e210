"""MATLAB, HDF5, `.npz` and Parquet files, made with their own libraries."""

import gzip
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

import jaxspline as js
from jaxspline import formats

RNG = np.random.default_rng(0)
ECG = RNG.integers(-900, 900, (200, 3)).astype(np.int16)
MANY = RNG.normal(size=(5, 100, 12)).astype(np.float32)


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        for name, value in values.items():
            file[name] = value


def save_matlab_73(path, values):
    """As MATLAB lays it out: axes reversed, text as UTF-16, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, each in value.items():
                put(node, key, each)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[put(store, str(len(store)), each).ref] for each in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            kind = "char" if isinstance(value, str) else "double"
            value = np.frombuffer(value.encode("utf-16-le"), "<u2") if kind == "char" else value
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_matlab(path, values):
    def cells(value):
        if isinstance(value, dict):
            return {key: cells(each) for key, each in value.items()}
        if not isinstance(value, list):
            return value
        cell = np.empty(len(value), object)
        cell[:] = value
        return cell

    savemat(path, cells(values), appendmat=False, do_compression=True)


def save_npz(path, values):
    with path.open("wb") as file:
        np.savez_compressed(file, **values)


@pytest.fixture(params=[save_hdf5, save_matlab, save_matlab_73, save_npz], ids=lambda f: f.__name__)
def saved(request, tmp_path):
    """Saves named values in a file whose name does not tell its format."""

    def save(**values):
        request.param(tmp_path / "set", values)
        return tmp_path / "set"

    return save


@pytest.mark.parametrize("array", [ECG, ECG.T], ids=["columns", "rows"])
def test_the_one_signal_is_found_with_its_rate_names_and_unit(saved, array):
    path = saved(ecg=array, Fs=360, rr=np.arange(40), leads=["I", "II", "V1"], unit="µV", age=61)
    recording = js.read(path)
    assert_array_equal(recording.signal, ECG)
    assert (recording.fs, recording.names) == (360, ["I", "II", "V1"])
    assert (recording.units, recording.channels[0].storage) == (["µV"] * 3, "integer")
    assert recording.metadata["fields"]["age"] == 61
    assert "left out: rr (" in recording.metadata["notes"][0]
    assert_array_equal(js.read(path, columns=["V1", 0]).signal, ECG[:, [2, 0]])


def test_times_give_the_rate_unless_they_are_uneven(saved):
    assert js.read(saved(ecg=ECG, t=np.arange(200) / 360)).fs == 360
    assert js.read(saved(ecg=ECG, time_ms=np.arange(200) * 4)).fs == 250
    with pytest.raises(js.InputError, match="no sample rate"):
        js.read(saved(ecg=ECG, t=np.arange(200) * 4))
    path = saved(ecg=ECG, fs=100, t=np.r_[:100, 150:250] / 100)
    with pytest.raises(js.InputError, match=r"uneven times in t.*`fs`"):
        js.read(path)
    assert "despite uneven times" in js.read(path, fs=100).metadata["notes"][0]


def test_an_array_of_records_is_a_batch_and_each_keeps_its_label(saved):
    path = saved(tracings=MANY, exam_id=np.arange(5) + 70)
    found = dict(js.read_many(path, fs=400))
    assert list(found) == ["0", "1", "2", "3", "4"]
    assert_array_equal([each.signal for each in found.values()], MANY)
    assert js.read(path, fs=400, record=3).metadata["fields"] == {"exam_id": 73}
    assert [e.name for e in formats.entries(path, fs=400, only=["4", "1"])] == ["1", "4"]
    with pytest.raises(js.InputError, match=r"several recordings \(0, 1, 2, ...\).*`record`"):
        js.read(path, fs=400)
    with pytest.raises(js.InputError, match="no recording named '5'"):
        js.read(path, fs=400, record=5)


def test_vectors_named_as_leads_are_channels(saved):
    recording = js.read(saved(I=ECG[:, 0], II=ECG[:, 1], V1=ECG[:, 2]), fs=250)
    assert recording.names == ["I", "II", "V1"]
    assert_array_equal(recording.signal, ECG)


def test_what_is_ambiguous_names_the_argument_that_settles_it(saved):
    path = saved(clean=ECG[:, 0], raw=ECG[:, 1])
    with pytest.raises(js.InputError, match=r"several arrays: clean \(.*raw \(.*`variable`"):
        js.read(path, fs=1)
    with pytest.raises(js.InputError, match="no array 'ecg'; `variable` takes one of: clean"):
        js.read(path, variable="ecg")
    with pytest.raises(js.InputError, match="no sample rate; pass `fs`"):
        js.read(path, variable="raw")
    assert_array_equal(js.read(path, fs=1, variable="raw,clean").signal, ECG[:, [1, 0]])
    assert list(dict(js.read_many(path, fs=1, variable="*"))) == ["clean", "raw"]

    path = saved(ecg=ECG, fs=250, sampling_rate=500)
    with pytest.raises(js.InputError, match=r"250 Hz in fs and 500 Hz in sampling_rate; pass `fs`"):
        js.read(path)
    assert "but `fs=100` was used" in js.read(path, fs=100).metadata["notes"][0]


@pytest.mark.parametrize(
    ("shape", "axes", "pick"),
    [
        ((40, 50), "records,samples", lambda a: a[1][:, None]),
        ((12, 50, 40), "channels,samples,records", lambda a: a[:, :, 1].T),
        ((12, 50, 4), "channels,samples,records", lambda a: a[:, :, 1].T),
        ((40, 1, 50), "samples,records", lambda a: a[:, :, 1]),
    ],
)
def test_ambiguous_axes_are_refused_until_they_are_named(saved, shape, axes, pick):
    array = RNG.normal(size=shape)
    path = saved(x=array, fs=100)
    with pytest.raises(js.InputError, match=r"several ways.*`axes`"):
        js.read(path)
    assert_array_equal(js.read(path, axes=axes, record=1).signal, pick(array))
    for wrong in ("samples", "samples,samples", "time,leads"):
        with pytest.raises(js.InputError, match="`axes`"):
            js.read(path, axes=wrong)


@pytest.mark.parametrize("save", [save_matlab, save_matlab_73])
def test_structs_in_a_cell_are_recordings_with_their_own_fields(tmp_path, save):
    visits = [{"data": ECG.T, "fs": 250, "id": "a"}, {"data": ECG[:99].T, "fs": 500, "id": "b"}]
    save(tmp_path / "set.mat", {"ECG": visits, "site": "north"})
    found = dict(js.read_many(tmp_path / "set.mat"))
    assert list(found) == ["ECG.0.data", "ECG.1.data"]
    assert found["ECG.1.data"].metadata["fields"] == {"fs": 500, "id": "b", "site": "north"}
    assert_array_equal(found["ECG.1.data"].signal, ECG[:99])


def test_a_chosen_array_takes_no_rate_from_another_ones_group(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"a/ecg": ECG, "a/age": 7, "b/flow": ECG, "b/fs": 25, "b/age": 8})
    with pytest.raises(js.InputError, match="no sample rate"):
        js.read(tmp_path / "a.h5", variable="ecg")
    recording = js.read(tmp_path / "a.h5", variable="/a/ecg", fs=1)
    assert recording.metadata["fields"] == {"age": 7, "b.age": 8, "b.fs": 25}
    assert "b.flow" in recording.metadata["notes"][0]


def test_real_matlab_files(data):
    struct, plain = (data / "hospital" / name for name in ("struct.mat", "plain.mat"))
    assert_array_equal(js.read(struct, fs=500).signal.T, loadmat(struct)["ECG"]["data"][0, 0])
    assert js.read(struct, fs=500, variable="ECG").metadata["fields"]["age"] == 52
    assert_array_equal(js.read(plain, fs=500).signal, loadmat(plain)["ecg"])


def test_no_damaged_tag_of_a_matlab_file_crashes_scipy(tmp_path):
    savemat(path := tmp_path / "a.mat", {"s": {"ecg": ECG[:3, 0], "id": "a"}})
    whole, refused = path.read_bytes(), 0
    for place in range(128, len(whole)):
        for value in (8, 14) if place % 8 < 2 else ():
            path.write_bytes(whole[:place] + bytes([value]) + whole[place + 1 :])
            try:
                js.read(path, fs=1)
            except js.InputError:
                refused += 1
    assert refused > 50


def test_a_matlab_file_is_held_to_the_limit_on_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxspline.formats.limits.FREE_EXPANSION", 10**5)
    save_matlab(tmp_path / "a.mat", {"ecg": np.zeros(10**6)})
    with pytest.raises(js.InputError, match="expands beyond its limit"):
        js.read(tmp_path / "a.mat", fs=1)


def test_matlab_4_has_no_signature(tmp_path):
    savemat(tmp_path / "old.mat", {"val": ECG.T}, format="4")
    assert_array_equal(js.read(tmp_path / "old.mat", fs=1).signal, ECG)


def test_hdf5_groups_attributes_and_ragged_records(tmp_path, small_chunks):
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file.attrs["sample rate (Hz)"] = 250
        for name in ("../a", "A", "a"):
            file.create_dataset(f"{name}/ecg", data=ECG, compression="gzip").attrs["units"] = "mV"
        file["a"].attrs["sample rate (Hz)"] = 500
        file["a/circle"] = file["a"]
    found = dict(js.read_many(tmp_path / "set.h5"))
    assert {name: each.fs for name, each in found.items()} == {
        "_..a.ecg": 250,
        "A.ecg": 250,
        "a.ecg~2": 500,
    }
    assert_array_equal(found["A.ecg"].signal, ECG)
    assert found["A.ecg"].units == ["mV"] * 3

    with h5py.File(tmp_path / "ragged.h5", "w") as file:
        ragged = file.create_dataset("ecg", (2,), h5py.vlen_dtype(np.int16))
        ragged[0], ragged[1] = ECG[:, 0], ECG[:50, 1]
    assert_array_equal(js.read(tmp_path / "ragged.h5", fs=1, record="ecg.1").signal, ECG[:50, 1:2])


def test_hdf5_never_reads_another_file_or_expands_without_limit(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"ecg": ECG})
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file["link"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "ecg")
        file.create_dataset("raw", (99,), "u1", external=[(str(tmp_path / "other.h5"), 0, 99)])
        layout = h5py.VirtualLayout(ECG.shape, ECG.dtype)
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "ecg", ECG.shape)
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(js.InputError, match=r"no array of samples.*link, raw, virtual"):
        js.read(tmp_path / "set.h5", fs=1)
    with h5py.File(tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("ecg", (2**34,), "i2", chunks=(999,))
    with pytest.raises(js.InputError, match="expands beyond its limit"):
        js.read(tmp_path / "hollow.h5", fs=1)


def test_nothing_in_an_npz_file_is_unpickled(tmp_path):
    np.savez(tmp_path / "set.npz", ecg=ECG, info=np.array({"fs": 1}))
    assert "left out: info" in js.read(tmp_path / "set.npz", fs=1).metadata["notes"][0]


def test_an_npy_file_of_three_axes_is_a_batch_and_restores_its_type(tmp_path):
    np.save(tmp_path / "set.npy", MANY.swapaxes(1, 2))
    js.write(js.read(tmp_path / "set.npy", fs=1, record=2), tmp_path / "out.npy")
    assert_array_equal(np.load(tmp_path / "out.npy"), MANY[2], strict=True)


@pytest.fixture
def parquet(tmp_path):
    pytest.importorskip("pyarrow")

    def save(frame, **options):
        frame.to_parquet(tmp_path / "table", **options)
        return tmp_path / "table"

    return save


def test_parquet_columns_are_channels_and_times_give_the_rate(parquet):
    times = pd.date_range("2024-05-06 07:08:09", periods=200, freq="4ms", unit="ns")
    second = pd.array([None, *ECG[1:, 1]], dtype="Int16")
    frame = pd.DataFrame({"I (mV)": ECG[:, 0] / 200, "II": second, "ward": "B"}, times)
    recording = js.read(parquet(frame.assign(remark=list("ab" * 100))))
    assert (recording.fs, recording.names, recording.units) == (250, ["I", "II"], ["mV", ""])
    assert_array_equal(recording.signal, frame.iloc[:, :2].to_numpy(float, na_value=np.nan))
    assert recording.metadata["start"] == "2024-05-06T07:08:09"
    assert recording.metadata["fields"] == {"ward": "B"}
    assert recording.metadata["notes"] == ["columns that are no signals were left out: remark"]
    assert js.read(parquet(frame), columns="II").names == ["II"]
    with pytest.raises(js.InputError, match=r"uneven times.*`fs`"):
        js.read(parquet(frame.drop(times[50:60])))


def test_a_frame_saved_as_parquet_is_the_recording_again(parquet, two_leads):
    recording = js.read(parquet(two_leads.to_pandas()))
    assert (recording.fs, recording.names, recording.units) == (250, ["I", "II"], ["mV", "mV"])
    assert_array_equal(recording.signal, two_leads.signal)


def test_parquet_rows_of_lists_are_recordings(parquet):
    lists = {"I": list(MANY[:, :, 0]), "II": list(MANY[:, :, 1]), "codes": [[1, 2]] * 5}
    path = parquet(pd.DataFrame(lists | {"fs": range(100, 105)}), row_group_size=2)
    found = dict(js.read_many(path))
    assert_array_equal([each.signal for each in found.values()], MANY[:, :, :2])
    assert (found["3"].fs, found["3"].metadata["fields"]["codes"]) == (103, [1, 2])


def test_parquet_rows_of_tables_are_recordings_too(parquet):
    path = parquet(pd.DataFrame({"ecg": MANY.swapaxes(1, 2).tolist()}))
    assert_array_equal(js.read(path, fs=1, record=4).signal, MANY[4])


def test_parquet_without_pyarrow_names_the_extra(parquet, monkeypatch):
    path = parquet(pd.DataFrame({"I": [1, 2]}))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(js.InputError, match=r"pip install 'jaxspline\[parquet\]'"):
        js.read(path)


def test_fields_beside_a_long_array_are_kept(tmp_path):
    patient = {"id": "P777", "report": "word " * 300, "rr": np.arange(40.0)}
    savemat(tmp_path / "a.mat", {"ecg": ECG, "fs": 500, "patient": patient})
    metadata = js.read(tmp_path / "a.mat").metadata
    assert metadata["fields"]["patient.id"] == "P777"
    assert metadata["fields"]["patient.report"] == patient["report"].strip()
    assert "patient.rr" in metadata["notes"][0]


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".parquet"])
def test_unix_times_give_the_start(tmp_path, suffix):
    columns = {"timestamp": 1704189600 + np.arange(200) / 500, "II": ECG[:, 0]}
    {
        ".h5": save_hdf5,
        ".npz": lambda path, values: np.savez(path, **values),
        ".parquet": lambda path, values: pd.DataFrame(values).to_parquet(path),
    }[suffix](path := tmp_path / f"a{suffix}", columns)
    assert js.read(path, variable=None if suffix == ".parquet" else "II").metadata["start"] == (
        "2024-01-02T10:00:00"
    )


def test_a_parquet_clock_keeps_its_zone(tmp_path):
    time = pd.date_range("2024-01-02 10:00", periods=200, freq="2ms", tz="Asia/Tokyo")
    pd.DataFrame({"time": time, "II": ECG[:, 0]}).to_parquet(tmp_path / "a.parquet")
    metadata = js.read(tmp_path / "a.parquet").metadata
    assert metadata["start"] == "2024-01-02T10:00:00"
    assert metadata["fields"] == {"utc_offset": "+0900", "time_zone": "Asia/Tokyo"}


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_csv])
def test_without_metadata_constant_columns_go_and_flat_leads_stay(tmp_path, write):
    columns = {"patient_id": 4711007, "born": 19610203, "II": ECG[:, 0], "V1": 5}
    write(pd.DataFrame(columns), tmp_path / "table", index=False)
    bare = formats.without_metadata(js.read(tmp_path / "table", fs=500), notes := [])
    assert bare.names == ["II", "V1"]
    assert "patient_id" in notes[0] and "born" in notes[0]


@pytest.mark.parametrize("chunks", [(5, 100, 1), (2, 30, 5)])
@pytest.mark.parametrize("room", [2**27, 2**12])
def test_chunks_are_expanded_once_for_all_records(tmp_path, monkeypatch, chunks, room):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", data=MANY, chunks=chunks, compression="gzip")
    loads, load = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: loads.append(a) or load(*a))
    monkeypatch.setattr("jaxspline.formats.datasets.chunk_cache.KEPT_BYTES", room)
    assert_array_equal([each.signal for _, each in js.read_many(tmp_path / "a.h5", fs=9)], MANY)
    assert room < MANY.nbytes or len(loads) == -(-len(MANY) // chunks[0])


@pytest.mark.parametrize("save", [save_hdf5, save_matlab_73, savemat])
def test_an_array_file_may_be_packed(tmp_path, save):
    save(path := tmp_path / "a.mat", {"ecg": ECG.astype(float), "fs": 250.0})
    (tmp_path / "a.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(js.read(tmp_path / "a.gz").signal, ECG)
