"""What devices write beside a plain table: lists in cells, blocks, markers and lost packets."""

import csv
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxspline import formats
from jaxspline.errors import InputError

NAN = np.nan
WAVE = np.round(80 * np.sin(np.arange(300) / 5)).astype(int)


def table(pattern, kept=range(300)):
    """A line for each kept sample of `WAVE`, at 250 Hz."""
    fields = ({"k": k, "t": k / 250, "byte": k % 256, "x": WAVE[k]} for k in kept)
    return "".join(pattern.format(**each) + "\n" for each in fields)


def notes(recording):
    return " ".join(recording.metadata.get("notes", []))


def events(recording):
    return [(a.time, a.label, a.duration) for a in recording.annotations]


@pytest.mark.parametrize(("name", "column", "fs"), [("a", 8, 250), ("b", 5, 300)])
def test_real_lists_in_cells(data, name, column, fs):
    path = data / f"faults/list-in-cell-{name}.csv"
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    for day, (entry, row) in enumerate(zip(formats.entries(path), rows, strict=True), 1):
        recording = entry.read()
        assert (recording.fs, recording.metadata["start"]) == (fs, f"2023-01-0{day}T10:00:00")
        assert recording.signal.T.tolist() == [list(map(int, re.findall(r"-?\d+", row[column])))]
        assert any(comment.endswith(f": {row[3]}") for comment in recording.metadata["comments"])


def test_real_blocks(data):
    path = data / "faults/labchart-blocks.txt"
    recording, lines = formats.read(path), path.read_text().splitlines()
    assert (recording.fs, recording.names, recording.units) == (
        100,
        ["Flow", "Volume"],
        ["L/s", "L"],
    )
    assert recording.metadata["start"] == "2022-04-07T16:32:35.513000"
    assert events(recording) == [(776.27, "Block 2 2022-04-07T16:45:31.784000", None)]
    assert_array_equal(recording.signal[:300], np.loadtxt(lines[6:306])[:, 1:])
    assert np.isnan(recording.signal[300:77627]).all()
    assert_array_equal(recording.signal[77627:], np.loadtxt(lines[312:])[:, 1:])


def test_real_markers(data):
    recording = formats.read(path := data / "faults/labchart-markers.txt")
    assert recording.units == ["V", "", "mV", "cmH2O", "L/min", "", "", "L/s", "L/s.s"]
    assert recording.names[-2:] == ["L/m -> L/s", "VolumeResp"]
    assert events(recording) == [(1.93, "INSPI", None), (2.19, "Dia1", None), (2.41, "EXPI", None)]
    assert_array_equal(recording.signal, np.loadtxt(path, skiprows=9)[:, 1:])


@pytest.mark.parametrize(
    ("name", "options", "fs", "names", "columns"),
    [
        ("openbci-v5.txt", {"columns": ("1", "2", "3")}, 250, [""] * 3, (1, 2, 3)),
        ("openbci-v5.txt", {}, 250, [""] * 21, range(1, 22)),
        ("two-devices.txt", {}, 1000, ["DI", "CH1"] * 2, (1, 2, 4, 5)),
        ("units-row.csv", {}, 250, ["ecg"], (1,)),
        ("ambiguous-date.csv", {}, 250, ["ecg"], (1,)),
    ],
)
def test_real_tables(data, name, options, fs, names, columns):
    recording = formats.read(path := data / "faults" / name, **options)
    assert (recording.fs, recording.names) == (fs, names)
    rows = [line.replace("\t", ",") for line in path.read_text().splitlines() if line[0].isdigit()]
    assert_array_equal(recording.signal, np.loadtxt(rows, delimiter=",", usecols=columns, ndmin=2))


def test_real_lost_packets(data):
    recording = formats.read(path := data / "faults/lost-packets.txt")
    times, values = np.loadtxt(path, delimiter=";", skiprows=1, usecols=(2, 3)).T
    expected = np.full(2073, NAN)
    expected[np.rint(times * 0.13).astype(int)] = values
    assert (recording.fs, recording.units) == (130, ["uV"])
    assert_array_equal(recording.signal[:, 0], expected)
    assert "73 samples went missing" in notes(recording)


LISTS = {
    "quoted": lambda x: '"' + ",".join(map(str, x)) + '"',
    "bare brackets": lambda x: str(x.tolist()),
    "blanks": lambda x: " ".join(map(str, x)),
    "semicolons": lambda x: ";".join(map(str, x)),
    "a database's array": lambda x: '"{' + ",".join(map(str, x)) + '}"',
    "printed by NumPy": lambda x: f'"{x}"',
}


@pytest.mark.parametrize("spelling", LISTS)
def test_each_row_of_lists_is_a_recording(tmp_path, spelling):
    spell = LISTS[spelling]
    lines = [
        "id,I (uV),II (uV),sampling_rate_hz,heart_rate",
        "a,,,,",
        f"b,{spell(WAVE)},{spell(-WAVE)},500,61",
    ]
    lines.append(f"c,{spell(WAVE[:99])},{spell(WAVE[:99]).replace('16', 'oops', 1)},125,72")
    (path := tmp_path / "watch.csv").write_text("\n".join(lines))
    empty, whole, bad = formats.entries(path)
    assert (empty.name, empty.skipped) == ("0", "holds no waveform")
    recording = whole.read()
    assert (recording.fs, recording.names, recording.units) == (500, ["I", "II"], ["uV"] * 2)
    assert_array_equal(recording.signal.T, [WAVE, -WAVE])
    with pytest.raises(InputError, match="'oops', sample 1 of the waveform, is not a number"):
        bad.read()
    assert_array_equal(formats.read(path, record="2", columns=("I",)).signal[:, 0], WAVE[:99])


@pytest.mark.parametrize("spelling", ["quoted", "blanks"])
def test_packets_in_cells_are_one_stream(text, spelling):
    packets = np.resize(WAVE, (30, 73)).astype(float)
    rows = (f"{k * 73 / 130:.4f},{LISTS[spelling](x)}\n" for k, x in enumerate(packets) if k != 20)
    recording = text("time (s),ecg\n" + "".join(rows))
    packets[20] = NAN
    assert (recording.fs, recording.names) == (130, ["ecg"])
    assert_array_equal(recording.signal[:, 0], packets.ravel())


def test_a_wandering_clock_needs_fs_and_still_shows_its_losses(text):
    kept = [k for k in range(300) if not 200 <= k < 210]
    content = "t (s),x\n" + "".join(f"{k / 250 + np.sin(k / 48) / 80},{WAVE[k]}\n" for k in kept)
    with pytest.raises(InputError, match=r"stray by up to.*`fs`"):
        text(content)
    assert_array_equal(text(content, fs=250).signal[210:, 0], WAVE[210:])


def test_a_list_may_come_first_in_its_row(text):
    recording = text(f"ecg,Frequency (Hz)\n{WAVE.tolist()},512\n")
    assert (recording.fs, recording.signal[:, 0].tolist()) == (512, WAVE.tolist())


def test_a_long_list_after_fields(text):
    values = np.resize(WAVE, 40_000) / 8
    cell = ";".join(map(str, values)).replace(".", ",")
    recording = text(f'Name,Jane Roe\nSample rate,512 Hz\nPhysician,Dr Roe\nECG,"{cell}"\n')
    assert (recording.fs, recording.names) == (512, [""])
    assert "Roe" not in str(recording.metadata)
    assert_array_equal(recording.signal[:, 0], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"id,ecg\n1,{WAVE.tolist()}", "no single sample rate for them; pass `fs`"),
        (f"fs,ecg\n9,{WAVE.tolist()}"[:-20], "line 2: the waveform is cut off"),
        ("t (s),hr,xyz\n" + table('{t},60,"[{x}, {k}, 3]"'), "inside the text of xyz"),
        ("t (s),hr,ecg\n" + table('{t},60,"' + "{x} " * 16 + '"'), "inside the text of ecg"),
        ("t (s),hr,I,II\n" + table("{t},60,{x} mV,{k}mV"), "inside the text of I, II"),
        (
            "t (s),x\n" + table("{t},{x}", range(9)) + f"ECG,{' '.join(map(str, WAVE[:30]))}\n" * 9,
            "270 numbers below",
        ),
        (f"# {WAVE.tolist()}\nt (s),x\n" + table("{t},{x}", range(9)), "300 numbers above"),
    ],
    ids=lambda value: value[:30],
)
def test_most_numbers_are_never_left_out(text, content, message):
    with pytest.raises(InputError, match=message):
        text(content)


def test_naming_the_signals_leaves_the_rest_out(text):
    content = "t (s),x,xyz\n" + table('{t},{x},"[{x}, {k}, 3]"')
    assert_array_equal(text(content, columns=("x",)).signal[:, 0], WAVE)


def test_a_header_on_every_page_is_no_break(text):
    rows = [f"{k / 360:.3f},{WAVE[k % 300]}\n" for k in range(1441)]
    recording = text(
        "Ward 7\n" + "".join("t (s),x\n" + "".join(rows[k : k + 720]) for k in (0, 720, 1440))
    )
    assert (recording.fs, recording.annotations) == (360, ())
    assert notes(recording) == "left out 1 line above the table, which may be personal"
    assert_array_equal(recording.signal[:, 0], np.resize(WAVE, 1441))


@pytest.mark.parametrize("header", ["t (s),x\n", "Trial {}\nfs = 250\nt (s),x\n", "# t (s),x\n"])
def test_blocks_without_starts_are_joined_end_to_end(text, header):
    recording = text("".join(header.format(k) + table("{t},{x}") + "\n" for k in (9, 10)))
    assert_array_equal(recording.signal[:, 0], [*WAVE, *WAVE])
    assert events(recording) == [(1.2, "Block 2", None)]
    assert "2 blocks were joined end to end" in notes(recording)


def test_what_begins_no_block(text):
    recording = text("Channel 1\n2021-03-14\nChannel 2\nt (s),x\n" + table("{t},{x}"))
    assert_array_equal(recording.signal[:, 0], WAVE)
    recording = text(
        "".join("# next\n" + table("{x}", range(k, k + 30)) for k in (0, 30) * 5), fs=1
    )
    assert {annotation.label for annotation in recording.annotations} == {"next"}


def test_blocks_of_other_signals_are_other_recordings(tmp_path):
    first = "Interval=\t0.004 s\nChannelTitle=\tECG\n" + table("{t}\t{x}", range(40))
    second = "Interval=\t1 ms\nChannelTitle=\tEMG\tEOG\n" + table("{x}\t{x}")
    (path := tmp_path / "blocks.txt").write_text(f"{first}{second}Interval=\t1 ms\n")
    ecg, other = (entry.read() for entry in formats.entries(path))
    assert (ecg.names, ecg.fs, other.names, other.fs) == (["ECG"], 250, ["EMG", "EOG"], 1000)
    assert_array_equal(ecg.signal[:, 0], WAVE[:40])
    assert_array_equal(other.signal.T, [WAVE, WAVE])
    assert "from line 345 on has no rows" in notes(other)


@pytest.mark.parametrize(
    ("heading", "plain", "marked"),
    [
        ("t (s)\tx", "{t}\t{x}", "{t}\t{x}\t#* cough "),
        ("t (s)\tx", "{t}\t{x}", "{t}\t{x} #* cough"),
        ("t (s) x", "{t} {x}", "{t} {x} # cough"),
        ("t (s),x", "{t},{x}", "{t},{x},cough"),
        ("t (s),x", "{t},{x}", "# cough\n{t},{x}"),
        ("t (s),x,what", "{t},{x},", "{t},{x},cough"),
        ("t (s);what;x", "{t};-;{x}", '{t};"cough";{x}'),
    ],
)
def test_markers_become_annotations_at_their_samples(text, heading, plain, marked):
    before = table(plain, [*range(100), *range(110, 200)])
    recording = text(f"{heading}\n{before}{table(marked, [200])}{table(plain, range(201, 300))}")
    assert events(recording) == [(0.8, "cough", None)]
    assert_array_equal(recording.signal[110:, 0], WAVE[110:])


def test_labels_have_durations_and_names_are_not_labels(text):
    rows = table("{t},{x},rest,Roe", range(250)) + table("{t},{x},walk,Roe", range(250, 300))
    recording = text(f"t (s),x,activity,patient\n{rows}")
    assert events(recording) == [(0, "rest", 1), (1, "walk", 0.2)]
    assert notes(recording) == "columns of text were left out: patient"


@pytest.mark.parametrize(
    ("header", "pattern", "options"),
    [
        ("t (s),x", "{t},{x}", {}),
        ("t (s),x", "{t},{x}", {"fs": 250}),
        ("time,x", "10:00:{t:06.3f},{x}", {}),
        ("# fs=250\ntime,x", "{k}00,{x}", {}),
        ("# fs=250\nsample,x", "{k},{x}", {}),
        ("packet,x", "{byte},{x}", {"fs": 250}),
    ],
)
def test_lost_rows_are_missing_samples(text, small_chunks, header, pattern, options):
    kept = [*range(7), *range(8, 100), *range(173, 291), 299]
    recording = text(f"{header}\n{table(pattern, kept)}", **options)
    assert recording.fs == 250
    assert_array_equal(recording.signal[:, 0], np.where(np.isin(range(300), kept), WAVE, NAN))
    assert "jumps in 3 places, first at data row 8, so 82 samples" in notes(recording)


@settings(max_examples=25)
@given(
    st.sampled_from([130, 250, 360, 512]),
    st.lists(st.tuples(st.integers(5, 1900), st.integers(2, 80)), min_size=1, max_size=5),
    st.floats(0, 30),
)
def test_losses_and_pauses_under_rounded_times(tmp_path_factory, fs, losses, pause):
    kept = np.array(sorted(set(range(2000)).difference(*(range(a, a + n) for a, n in losses))))
    times = kept / fs + (kept > 1990) * (pause + 1)
    path = tmp_path_factory.mktemp("lost") / "a.csv"
    path.write_text(
        "t (s),x\n" + "".join(f"{t:.4f},{k % 7}\n" for t, k in zip(times, kept, strict=True))
    )
    recording = formats.read(path)
    present = np.flatnonzero(~np.isnan(recording.signal[:, 0]))
    assert recording.fs == fs
    assert np.abs(present - times * fs).max() < 0.55
    assert_array_equal(recording.signal[present, 0], kept % 7)


def test_what_is_no_loss(text):
    kept = [k for k in range(300) if k != 50]
    assert len(text("id,x\n" + table("{k},{x}", kept), fs=250).signal) == 299
    assert len(text("t (s),x\n" + table("{t},{x}", kept), fs=100).signal) == 299
    bursts = "".join(f"{k // 10 / 25 + k % 10 / 1e4:.4f},{x}\n" for k, x in enumerate(WAVE))
    assert_array_equal(text(f"# fs=250\nt (s),x\n{bursts}", fs=250).signal[:, 0], WAVE)
    with pytest.raises(InputError, match="samples but holds only 301"):
        text("t (s),x\n" + table("{t},{x}") + "1000000,5\n")


@pytest.mark.parametrize("row", [",-,", "-,-,-", "n/a,--,", "[-],[-],[]", "–,–,–", ",,", "*,*,*"])
def test_a_row_of_placeholders_is_no_sample(text, row):
    recording = text(f"time,x,y\n{row}\n" + table("2024-03-05 10:00:{t:06.3f},{x},{k}"))
    assert (recording.names, recording.units) == (["x", "y"], ["", ""])
    assert_array_equal(recording.signal[:, 0], WAVE)


def test_units_among_placeholders(text):
    assert text("t,x,y,z\nn/a,mV,-,?\n" + table("{t},{x},{x},{x}")).units == ["mV", "", ""]
    assert text("t,x,y\n,-,ticks\n" + table("{t},{x},{x}")).names == ["x", "y"]


@pytest.mark.parametrize("row", [0, 150])
@pytest.mark.parametrize("column", [0, 1, 3])
def test_a_bad_cell_matters_only_in_a_signal(text, row, column):
    rows = [line.split(",") for line in table("{k},10:00:{t:06.3f},{x},{x}").splitlines()]
    rows[row][column] = "ERR"
    recording = text("\n".join(map(",".join, [["n", "time", "x", "y"], *rows])), columns=("x",))
    assert recording.fs == 250
    assert_array_equal(recording.signal[:, 0], WAVE)
    assert (f"from line {row + 2} on" in notes(recording)) == (column < 3)


def test_a_spoilt_first_row_does_not_become_names(text):
    rows = table("{k}\t{x}\t{x}\t").replace("0", "ERR", 1)
    recording = text(f'# {{"a": {{"column": ["nSeq", "I", "II"], "sampling rate": 9}}}}\n{rows}')
    assert recording.names == ["I", "II"]
    assert_array_equal(recording.signal[:, 0], WAVE)


def test_an_open_date_is_kept_as_text_unless_midnight_settles_it(text):
    before = table("05/03/2024 23:59:{k:02}.5,{x}", range(60))
    recording = text(f"time,x\n{before}")
    assert recording.metadata["start"] == "23:59:00.500000"
    assert recording.metadata["comments"] == ["start: 05/03/2024 23:59:00.5"]
    assert "which part is the day" in notes(recording)
    for after, start in (("06/03", "2024-03-05"), ("05/04", "2024-05-03")):
        recording = text(f"time,x\n{before}" + table(after + "/2024 00:00:{k:02}.5,{x}", range(60)))
        assert (recording.fs, recording.metadata) == (1, {"start": f"{start}T23:59:00.500000"})


def test_a_date_and_a_time_in_two_columns_are_the_start(text):
    recording = text("Datum;Zeit;x\n" + table("14.03.2021;10:00:{t:06.3f};{x}"))
    assert recording.metadata == {"start": "2021-03-14T10:00:00"}


def outcome(text, content):
    try:
        recording = text(content, fs=250)
    except InputError as error:
        return str(error)
    return recording.names, recording.signal.tobytes(), events(recording), recording.metadata


def test_pandas_and_whole_columns_read_as_line_by_line(text, monkeypatch):
    rng = np.random.default_rng(6)
    pieces = [*',;\t "\n.-e#', "", "\n\n", "1e999", "nan", "True", "1_0", "0x1", "\nsum,1,2\n"]
    patterns = [
        "{t},{x},{x}.25",
        "{x};{k},5;",
        "{x}  {t}",
        "{x}.125",
        "10:00:{t:06.3f}\t{x}\tok",
        '"{x}","{t}"',
    ]
    monkeypatch.setattr("jaxspline.formats.text.lines.MAX_LINE", 256)
    monkeypatch.setattr("jaxspline.formats.text.lines.HEAD_LINES", 12)
    for trial in range(90):
        letters = list(table(patterns[trial % 6], range(40)))
        letters[rng.integers(len(letters) // 2, len(letters))] = rng.choice(pieces)
        outcomes = []
        for plain, pandas in ((False, False), (True, False), (True, True)):
            with monkeypatch.context() as patch:
                patch.setattr("jaxspline.formats.text.plain.suits_pandas", lambda *_, p=pandas: p)
                if not plain:
                    patch.setattr("jaxspline.formats.text.plain.is_plain", lambda _: False)
                outcomes.append(outcome(text, "".join(letters)))
        assert outcomes == outcomes[:1] * 3, "".join(letters)


def test_floats_are_read_exactly_by_pandas(text, monkeypatch):
    rng = np.random.default_rng(7)
    values = rng.normal(size=(3000, 2)) * 10.0 ** rng.integers(-300, 300, (3000, 2))
    monkeypatch.setattr("jaxspline.formats.text.plain.PANDAS_FROM", 0)
    monkeypatch.delattr("jaxspline.formats.text.plain.split_columns")
    content = "".join(f"{a!r},{b:.20e}\n" for a, b in values.tolist())
    assert_array_equal(text(content, fs=1).signal, values)
