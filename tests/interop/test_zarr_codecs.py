"""The codec, alone and in both of Zarr's formats."""

import pkgutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxspline as js

zarr = pytest.importorskip("zarr")
numcodecs = pytest.importorskip("numcodecs")

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
Compressor, Serializer = (
    pkgutil.resolve_name(PROJECT["entry-points"][group]["jaxspline"])
    for group in ("numcodecs.codecs", "zarr.codecs")
)
# A source tree that is not installed has no entry points.
numcodecs.register_codec(Compressor)
zarr.registry.register_codec("jaxspline", Serializer)

WALKS = np.random.default_rng(0).normal(size=(2, 700, 3)).cumsum(axis=1)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_is_within_its_target_in_a_chunk_that_reaches_past_its_end(tmp_path, version):
    signals = 1000 + WALKS[0]
    settings = {"fs": 250, "prdn": 5, "max_error": "900uV", "unit": "mV"}
    if version == 2:
        codec = {"compressors": Compressor(**settings)}
    else:
        codec = {"serializer": Serializer(**settings), "compressors": None}
    zarr.create_array(tmp_path, data=signals, chunks=(500, 2), zarr_format=version, **codec)
    error = zarr.open_array(tmp_path)[:] - signals
    for part in (slice(500), slice(500, None)):
        assert (np.sqrt(np.mean(error[part] ** 2, 0)) <= 0.05 * signals[part].std(0)).all()
    assert 0 < np.abs(error).max() <= 0.9


@pytest.mark.parametrize(
    ("array", "axis"),
    [
        (WALKS.astype(">i2"), None),
        (np.asfortranarray(WALKS[0].T, np.float32), None),
        (np.where(WALKS[0, :, 0] > 0, np.nan, WALKS[0, :, 0]), None),
        (WALKS[:, :40].reshape(2, 2, 20, 3), -2),
        (np.full((9, 2), np.nan), 0),
    ],
    ids=["records", "fortran", "gaps", "four axes", "all missing"],
)
def test_lossless_chunks_keep_shape_type_and_order(array, axis):
    codec = numcodecs.get_codec(Compressor(250, max_error=0, axis=axis).get_config())
    coded = codec.encode(array)
    assert_array_equal(codec.decode(coded), array, strict=True)
    assert codec.decode(coded, np.empty_like(array)).tobytes("A") == array.tobytes("A")


def test_float32_decimals_cost_what_their_integers_do():
    codec, integers = Compressor(250, max_error=0), (10 * WALKS[0]).astype(np.int32)
    floats = (integers / 1000).astype(np.float32)
    assert_array_equal(codec.decode(coded := codec.encode(floats)), floats, strict=True)
    assert len(coded) < 1.05 * len(codec.encode(integers))


def test_the_default_is_within_50_microvolts_after_rounding(data):
    signal = js.read(data / "mitdb/119").signal[:20_000]  # in steps of 0.005 mV
    codec = Compressor(360, unit="mV")
    assert 0.04 < np.abs(codec.decode(codec.encode(signal)) - signal).max() <= 0.05


def test_damage_is_always_noticed():
    codec = Compressor(250, max_error=0)
    coded = codec.encode(WALKS[0, :50, 0].astype(np.int16))
    for place in range(len(coded)):
        for damaged in (
            coded[:place],
            coded[:place] + bytes([coded[place] ^ 1]) + coded[place + 1 :],
        ):
            with pytest.raises(js.ArchiveError):
                codec.decode(damaged)


def test_what_cannot_be_coded_is_refused():
    for settings, cause in [({"fs": 0}, "`fs`"), ({"fs": 1, "prdn": -1}, "prdn")]:
        with pytest.raises(js.InputError, match=cause):
            Compressor(**settings)
    for chunk, cause in [
        (b"ab", "not bytes"),
        (np.ones(3, bool), "not bool"),
        (np.ones(3), "axis"),
    ]:
        with pytest.raises(js.InputError, match=cause):
            Compressor(1, axis=1).encode(chunk)
