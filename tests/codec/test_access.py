"""`open_archive` and `open_collection`, from every kind of file and in every kind of worker."""

import io
import pickle
import re
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxspline as js
from jaxspline.codec.collection import packing

COUNT = 300
SIGNALS = np.random.default_rng(0).integers(-900, 900, (COUNT, 400, 2))


def packed(folder, signals):
    for number, signal in enumerate(signals):
        (folder / f"{number}.jspl").write_bytes(
            js.compress(signal, 5, max_error=0, names=["a", "b"])
        )
    with (path := folder / "set.zip").open("w+b") as file:
        packing.write(file, {f"ward/{each.name}": each for each in folder.glob("*.jspl")}, {})
    return path


@pytest.fixture(scope="module")
def collection(tmp_path_factory):
    return packed(tmp_path_factory.mktemp("collection"), SIGNALS)


@pytest.fixture
def server(collection):
    """Serves the collection by ranges on loopback, and counts the bytes that it sends."""
    content = collection.read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            asked = None if "plain" in self.path else asked
            body = content[int(asked[1]) : int(asked[2]) + 1] if asked else content
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            served.sent += len(body := self.do_HEAD())
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.sent, served.url = 0, f"http://127.0.0.1:{served.server_port}/set.zip"
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


class Counting(io.BytesIO):
    count = 0

    def read(self, size):
        self.count += len(data := super().read(size))
        return data


def test_a_window_has_just_its_samples_and_reads_just_its_blocks():
    signal = np.random.default_rng(1).normal(size=(400_000, 2)).round(2)
    signal[123_460:123_470, 1] = np.nan
    archive = js.open_archive(
        file := Counting(js.compress(signal, 7, max_error=0, names=["a", "b"]))
    )
    assert (len(archive), archive.fs, archive.names) == (400_000, 7, ["a", "b"])
    assert_array_equal(archive.read(123_457, 127_057), signal[123_457:127_057])
    assert file.count < len(file.getvalue()) / 10
    assert_array_equal(archive.read(399_999, None, ["b", 0]), signal[-1:, ::-1])
    assert archive.read(5, 5).shape == (0, 2)
    assert_array_equal(pickle.loads(pickle.dumps(archive)).read(9, 99), signal[9:99])
    for window in (-1, 5), (9, 5), (0, 400_001), (0.5, 9):
        with pytest.raises(js.InputError, match="samples"):
            archive.read(*window)


def test_a_window_is_of_one_rate():
    channels = js.Channel(np.arange(8.0), 2, gain=4.0, baseline=1), js.Channel(np.zeros(4), 1)
    archive = js.open_archive(js.compress(js.Recording(channels), max_error=0))
    assert archive.read(1, 3, 0).tolist() == [[0], [0.25]]
    with pytest.raises(js.InputError, match="rates of 1, 2 Hz"):
        archive.read(0, 2)


@pytest.mark.parametrize("kind", ["path", "bytes", "open", "in memory", "fsspec"])
def test_records_by_index_or_name_and_in_batches(collection, kind):
    with collection.open("rb") as opened, fsspec.open(collection) as other:
        content = collection.read_bytes()
        given = {
            "bytes": content,
            "open": opened,
            "in memory": io.BytesIO(content),
            "fsspec": other,
        }
        records = js.open_collection(given.get(kind, collection))
        assert (len(records), records.names[9:11]) == (COUNT, ["ward/9", "ward/10"])
        for key in 7, np.int64(7), 7 - COUNT, "ward/7", "ward/7.jspl":
            assert_array_equal(records[key].signal, SIGNALS[7])
        assert_array_equal(records.read([5, "ward/2"], 10, 20, "b"), SIGNALS[[5, 2], 10:20, 1:])
        with ThreadPoolExecutor(4) as pool:
            assert_array_equal(list(pool.map(lambda k: records[k].signal, range(99))), SIGNALS[:99])
        copy = pickle.loads(pickle.dumps(records))
    assert_array_equal(copy.read(slice(0, 9)), SIGNALS[:9])


def test_what_is_not_there_is_an_error_that_says_so(collection, tmp_path):
    records = js.open_collection(collection)
    assert "ward/7" in records and "7" not in records
    with pytest.raises(KeyError, match="no record named '7'"):
        records["7"]
    with pytest.raises(IndexError, match="has 300 records"):
        records[COUNT]
    with pytest.raises(js.InputError, match="collection of 300 archives"):
        js.decompress(collection)
    with pytest.raises(js.InputError, match="is no collection"):
        js.open_collection(collection.with_name("0.jspl"))
    with collection.open() as text, pytest.raises(js.InputError, match="a binary file"):
        js.open_collection(text)
    uneven = js.open_collection(packed(tmp_path, [SIGNALS[0], SIGNALS[1, :99]]))
    with pytest.raises(js.InputError, match=r"record 0 has 400 samples .* record 1 99"):
        uneven.read([0, 1])
    assert uneven.read([0, 1], stop=99).shape == (2, 99, 2)


@pytest.mark.filterwarnings("ignore:the index of")
def test_a_damaged_byte_costs_one_member_at_most_and_is_never_misread(tmp_path):
    whole = packed(tmp_path, signals := SIGNALS[:3, :9]).read_bytes()
    directory = whole.index(b"PK\1\2")
    for at in range(len(whole)):
        records = js.open_collection(
            whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]
        )
        lost = 0
        for number, signal in enumerate(signals):
            try:
                assert_array_equal(records[f"ward/{number}"].signal, signal)
            except js.ArchiveError:
                lost += 1
        assert lost <= (at < directory)


def test_a_collection_without_its_index_is_searched_with_a_warning(collection):
    whole = collection.read_bytes()
    with pytest.warns(UserWarning, match="a search found 300 archives"):
        records = js.open_collection(whole[: whole.index(b"PK\1\2") - 9])
    assert_array_equal(records.read(range(COUNT)), SIGNALS)


def test_a_collection_that_was_replaced_gives_no_other_record(tmp_path):
    records = js.open_collection(packed(tmp_path, SIGNALS[:2]))
    packed(tmp_path, SIGNALS[2:4])
    with pytest.raises(js.ArchiveError, match="changed since it was opened"):
        records[0]


def test_zip64_and_other_tools_zip_files_open(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 99)
    whole = packed(tmp_path, SIGNALS[:3]).read_bytes()
    assert b"PK\6\6" in whole
    assert_array_equal(js.open_collection(whole).read(range(3)), SIGNALS[:3])
    with pytest.warns(UserWarning, match="found 3"):
        assert_array_equal(js.open_collection(whole[:-99]).read(range(3)), SIGNALS[:3])
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as other:
        other.comment = b"a long comment " * 99
        other.writestr("README", "text")
        other.write(tmp_path / "1.jspl", "Müller.jspl")
    assert_array_equal(js.open_collection(file)["Müller"].signal, SIGNALS[1])


def test_one_record_over_http_fetches_under_a_hundredth(collection, server):
    with fsspec.open(server.url) as file:
        records = js.open_collection(file)
    size, opening = collection.stat().st_size, server.sent
    assert_array_equal(records[123].signal, SIGNALS[123])
    assert opening < size / 10 and 0 < server.sent - opening < size / 100
    with fsspec.open(f"{server.url}?plain") as file, pytest.raises(js.InputError, match="ranges"):
        js.open_collection(file)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_workers_read_side_by_side_and_nothing_imports_jax(collection, server):
    program = """
import multiprocessing, sys
import fsspec, jaxspline as js
path, url = sys.argv[1:]
opened = [js.open_collection(f) for f in (path, open(path, "rb"), fsspec.open(url).open())]
def sums(number):
    return [int(records[number].signal.sum()) for records in opened]
sums(0)
with multiprocessing.get_context("fork").Pool(3) as pool:
    print(pool.map(sums, range(60)), "jax" in sys.modules)
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", program, collection, server.url], timeout=240
    )
    assert printed.decode().strip() == f"{[[int(s.sum())] * 3 for s in SIGNALS[:60]]} False"
