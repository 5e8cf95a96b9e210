"""From recordings to archives."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby

from numpy.typing import ArrayLike

from jaxspline.codec.blocks import BlockGroup
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.container.writer import Writer
from jaxspline.codec.notes import may_have_notes, notes
from jaxspline.codec.original import Original
from jaxspline.codec.target import Target, check_units
from jaxspline.codec.threads import thread_count
from jaxspline.errors import InputError
from jaxspline.recording import Recording


def compress(
    signal: ArrayLike | Recording,
    fs: float | None = None,
    prdn: float | None = None,
    *,
    prd: float | None = None,
    rms: float | str | None = None,
    max_error: float | str | None = None,
    knots: int | None = None,
    names: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
    jobs: int | None = None,
) -> bytes:
    """Compress a signal into the bytes of a `.jspl` file.

    All of `prdn`, `prd`, `rms` and `max_error` that are given hold together, in every channel and
    on the very samples that `decompress` returns. With none, the default applies: PRDN 5, 50 µV
    for every sample of a voltage, an error that is small beside the signal nearby, and no loss in
    flat runs or in channels that are no waveforms, such as intervals and trends. An array is a
    voltage only if its `units` say so.

    Args:
        signal: `(samples,)` or `(samples, channels)` with NaN where a sample is missing, or a
            `Recording`, which brings its own rates, names, units and annotations.
        fs: The sample rate of an array, in Hz.
        prdn: The RMS error, in percent of the channel's standard deviation.
        prd: The RMS error, in percent of the RMS of the channel's physical values.
        rms: The RMS error, in the channel's unit or as text with a unit, such as "10uV".
        max_error: The largest error of any sample, given like `rms`; 0 is lossless.
        knots: Use the paper's codec instead: a cubic spline with this many knots for each beat.
        names: The names of an array's channels.
        units: The units of an array's channels.
        jobs: The number of threads; by default, one for each core.

    Warns:
        SignalLossWarning: `prdn`, `prd` or `rms` is met, but part of a channel lost its signal.
        UnitWarning: A channel is lossless because a bound's unit does not convert to its own,
            or a `Recording` gives no unit that the default's 50 µV could apply to.
    """
    target = Target(prdn, prd, rms, max_error, knots=knots)
    recording = _as_recording(signal, fs, names, units)
    data = b"".join(stream(recording, target, jobs=jobs))
    if may_have_notes(target, recording.channels):
        warn(data, target, isinstance(signal, Recording))
    return data


def compress_many(
    recordings: Iterable[ArrayLike | Recording],
    fs: float | None = None,
    prdn: float | None = None,
    *,
    prd: float | None = None,
    rms: float | str | None = None,
    max_error: float | str | None = None,
    knots: int | None = None,
    names: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
    jobs: int | None = None,
) -> list[bytes]:
    """One archive for each recording or array, coded in shared batches.

    The arguments are those of `compress`, and apply to all. Errors and warnings name the
    recording by its position.
    """
    target = Target(prdn, prd, rms, max_error, knots=knots)
    if not isinstance(recordings, Iterable) or isinstance(recordings, str | bytes):
        raise InputError("expected several recordings or arrays; for one, call compress")
    signals, given, labels = list(recordings), [], []
    for number, signal in enumerate(signals):
        labels.append(f"recording {number}: ")
        with _labelled(labels[-1]):
            given.append(_as_recording(signal, fs, names, units))
    results = archives(given, target, jobs, labels)
    for data, signal, recording, label in zip(results, signals, given, labels, strict=True):
        if may_have_notes(target, recording.channels):
            warn(data, target, isinstance(signal, Recording), label)
    return results


def stream(
    recording: Recording,
    target: Target,
    advance: Callable[[int], None] = lambda samples: None,
    jobs: int | None = None,
) -> Iterator[bytes]:
    """The archive's bytes in parts, each made when asked for, so that memory stays bounded.

    `advance` is told how many more samples are done.
    """
    original, threads = Original(recording), thread_count(jobs)
    writer = _writer(original, target)

    def groups() -> Iterator[BlockGroup]:
        for group in _encode([original], target, threads):
            advance(sum(block.length * len(block.channels) for block in group.blocks))
            yield group

    return writer.write(groups())


def archives(
    recordings: Sequence[Recording],
    target: Target,
    jobs: int | None = None,
    labels: Sequence[str] | None = None,
) -> list[bytes]:
    """The archives of several recordings. An error in one begins with its label, if it has one."""
    originals, writers = [], []
    for recording, label in zip(recordings, labels or [""] * len(recordings), strict=True):
        with _labelled(label):
            originals.append(Original(recording, label))
            writers.append(_writer(originals[-1], target))
    coded = groupby(_encode(originals, target, thread_count(jobs)), lambda group: group.recording)
    done = {number: b"".join(writers[number].write(groups)) for number, groups in coded}
    # A recording without samples has no block group.
    return [done.get(number) or b"".join(each.write(())) for number, each in enumerate(writers)]


def made_from(archive: Archive, recording: Recording, target: Target) -> bool:
    """Whether the archive was made with this target, from just these samples, annotations and
    metadata. It reads the whole recording. Version 1 has no fingerprint, and gives False.
    """
    return archive.fingerprint == Writer(Original(recording), target).fingerprint()


def _as_recording(
    signal: ArrayLike | Recording,
    fs: float | None,
    names: Sequence[str] | None,
    units: Sequence[str] | None,
) -> Recording:
    if isinstance(signal, Recording):
        if fs is not None or names is not None or units is not None:
            raise InputError("a Recording has its own fs, names and units; leave them out")
        return signal
    if fs is None:
        raise InputError("an array has no sample rate; pass fs")
    from jaxspline.formats import from_array

    return from_array(signal, fs, names=names, units=units)


def _writer(original: Original, target: Target) -> Writer:
    writer = Writer(original, target)
    check_units(target, original.recording.channels)
    return writer


def _encode(originals: Sequence[Original], target: Target, jobs: int) -> Iterator[BlockGroup]:
    """The coders are imported here, so that decoding needs neither them nor JAX."""
    recordings = [original.recording for original in originals]
    if target.knots:
        from jaxspline.codec.per_beat import encoder

        return encoder.encode(recordings, target.knots)
    from jaxspline.codec.encoder import pipeline

    return pipeline.encode([recording.channels for recording in recordings], target, jobs)


def warn(data: bytes, target: Target, states_units: bool, label: str = "") -> None:
    """Give the archive's notes as warnings. Who passes a bare array knows that it has no unit."""
    silent = target.lossless or (target.safe and not states_units)
    for note in () if silent else notes(Archive(data)):
        warnings.warn(f"{label}{note}", type(note), stacklevel=3)


@contextmanager
def _labelled(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}{error}") from error
