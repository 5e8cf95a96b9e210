"""The coder's benchmarks run, and compare what they say. Their times are never asserted."""

import sys
from pathlib import Path

import pytest

from experiments import coder_speed, coder_stages


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark pins its processes to cores")
def test_a_checkout_beside_itself_writes_the_same_bytes_and_fewer_than_flac(data, capsys):
    here = Path(coder_speed.__file__).parents[1]
    coder_speed.main(["--data", str(data), "--sets", "ludb", "--most", "1", "--release", str(here)])
    lines = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    encoding = [cells for cells in lines if cells[0].startswith("ludb")][:2]
    assert [cells[-1] for cells in encoding] == ["1.000", "1.000"]
    assert float(encoding[0][-2]) < float(encoding[1][-2]) < 1


def test_the_stages_cover_the_encoder(data):
    *stages, _, whole = coder_stages.shares([str(data / "twelve-lead" / "ludb" / "1")])
    assert len(stages) == len(coder_stages.STAGES)
    assert whole[0] == "100"
