"""Learning hum and beats by backfitting: each part is fitted in turn to what the other leaves.

    signal = hum + beats + residual

The stages take a batch of groups as a dictionary, so that short recordings share the calls of JAX
programs. A group that has no beats is simply absent from the dictionaries about beats.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.model import (
    alignment,
    clustering,
    detection,
    hum,
    low_frequencies,
    noise,
    template_fit,
    weighting,
    windows,
)
from jaxspline.codec.encoder.model.alignment import Detected, Places, Window
from jaxspline.codec.encoder.model.knots import Knots, free_knots, quick_knots
from jaxspline.codec.encoder.model.template_fit import Estimated, Fitted
from jaxspline.codec.encoder.model.weighting import Leads, Metric
from jaxspline.codec.encoder.preparation import Prepared

LEAST_BEATS = 3
_MANY_BEATS = 30  # with fewer, a third round only fits their noise
# The most clusters in each round: about one for so many beats, but within these limits.
_BEATS_A_CLUSTER, _FIRST_CLUSTERS, _LATER_CLUSTERS = 400, (2, 4), (6, 6)
# More variance than this many squared steps may be hum, in any of so many of the finest bands, or
# in those down to that of the mains' frequency in Hz.
_LOUD, _FINE_BANDS, _MAINS = 1.0, 3, 50.0
# Times the noise: a peak that is hum once the beats are gone, and one that no heart's harmonic is.
_PEAK, _LOUD_PEAK = 3.0, 1000.0
_LARGEST = 1e8  # in coding units; beyond it, products would overflow float32


class Decomposition(NamedTuple):
    """A group's independent leads, as far as they are explained.

    Attributes:
        signal: In coding units; less the `tones`.
        residual: That less the beats.
        noise: The estimate for that residual, or for an earlier one.
    """

    leads: list[Lead]
    spans: list[slice]
    signal: Leads
    residual: Leads
    noise: noise.Noise
    tones: Sequence[hum.Tone] = ()

    @property
    def fs(self) -> float:
        return self.leads[0].channel.fs

    @property
    def is_loud(self) -> bool:
        bands = max(int(self.fs / _MAINS).bit_length() - 1, _FINE_BANDS)
        return bool(self.noise.in_steps[:, :bands].max() > _LOUD)


class Learnt(NamedTuple):
    """A group's model before quantisation, with the step that each lead is likely to get."""

    steps: hum.Steps
    tones: Sequence[hum.Tone]
    beats: tuple[Fitted, list[Knots]] | None


Batch = dict[int, Decomposition]


def learn(groups: Mapping[int, Prepared]) -> dict[int, Learnt]:
    batch = {key: _unexplained(group) for key, group in groups.items()}
    # On a resting ECG, a faint hum costs more to describe than to leave in the residual.
    may_hum = [key for key, each in batch.items() if each.is_loud or not groups[key].group.resting]
    batch = _without_loud_hum(batch)

    # Hum stands out once the mean beats are gone, and the beats' variations once the hum is.
    fits = _fit(_clustered(_first_estimates(batch), _FIRST_CLUSTERS), components=0, final=False)
    batch = _without_hum(_less_beats(batch, fits), may_hum)
    beats = _clustered(_next_estimates(batch, fits), _LATER_CLUSTERS)
    brisk = {key: beats.pop(key) for key in list(beats) if groups[key].group.brisk}

    if many := {key: each for key, each in beats.items() if len(each.places) >= _MANY_BEATS}:
        fits = _fit(many, template_fit.MOST_COMPONENTS, final=False)
        batch = _less_beats(batch, fits)
        batch |= {key: _with_new_noise(batch[key]) for key in many}
        beats |= _next_estimates(batch, fits)

    fits = _fit(beats, template_fit.MOST_COMPONENTS, final=True)
    fits = {key: low_frequencies.refit(fit, batch[key].signal) for key, fit in fits.items()}
    # On a resting ECG, components cost about what they save, and the refit saves only 0.5%.
    means = _fit(brisk, components=0, final=True)
    knots = free_knots(fits) | quick_knots(means)
    fits |= means
    return {
        key: Learnt(each.noise.steps, each.tones, (fits[key], knots[key]) if key in fits else None)
        for key, each in batch.items()
    }


def _unexplained(group: Prepared) -> Decomposition:
    leads = group.independent
    signal = np.empty((len(leads), len(leads[0].calm)), np.float32)
    for row, lead in zip(signal, leads, strict=True):
        lead.calm.clip(-_LARGEST, _LARGEST, out=row)
    return Decomposition(leads, group.group.spans, signal, signal, noise.estimate(signal, leads))


def _without_loud_hum(batch: Batch) -> Batch:
    """Only the residual loses it, so that beats are not aligned to it. It is found again later."""
    loud = {key: each for key, each in batch.items() if each.is_loud}
    found = dict(batch)
    for key, calm in _less_tones(loud, _LOUD_PEAK).items():
        estimate = noise.estimate(calm.residual, calm.leads)
        found[key] = batch[key]._replace(residual=calm.residual, noise=estimate)
    return found


def _without_hum(batch: Batch, keys: Sequence[int]) -> Batch:
    return {
        key: each._replace(noise=noise.estimate(each.residual, each.leads))
        for key, each in (batch | _less_tones({k: batch[k] for k in keys}, _PEAK)).items()
    }


def _less_tones(batch: Batch, least: float) -> Batch:
    """The groups that have tones worth coding, without them."""
    searches = {
        key: hum.Search(each.residual, each.noise.steps, each.fs, each.spans)
        for key, each in batch.items()
    }
    found = {}
    for key, tones in hum.find_tones(searches, least).items():
        if (waves := hum.waves(tones, searches[key])) is not None:
            each = batch[key]
            signal = each.signal - waves
            residual = np.subtract(each.residual, waves, out=waves)
            found[key] = each._replace(signal=signal, residual=residual, tones=tones)
    return found


def _less_beats(batch: Batch, fits: Mapping[int, Fitted]) -> Batch:
    return batch | {
        k: batch[k]._replace(residual=fit.taken_from(batch[k].signal)) for k, fit in fits.items()
    }


def _with_new_noise(each: Decomposition) -> Decomposition:
    """A coarser model leaves more error and so calls for a finer step: the two meet halfway."""
    steps, variances = noise.estimate(each.residual, each.leads)
    return each._replace(noise=noise.Noise(np.sqrt(steps * each.noise.steps), variances))


def _first_estimates(batch: Batch) -> dict[int, Estimated]:
    """Detect the beats, align them, and estimate each from the signal alone."""
    detected, metrics = {}, {}
    signals = {key: (each.residual, each.fs) for key, each in batch.items()}
    for key, peaks in detection.detect(signals).items():
        if len(peaks) >= LEAST_BEATS:
            each = batch[key]
            detected[key] = Detected(Window.around(peaks, each.signal.shape[1], each.fs), peaks)
            logs = weighting.first_log_weights(each.noise, each.fs)
            metrics[key] = Metric(logs, each.noise.steps, detected[key].window.width)
    weighted = _weighted(batch, metrics)
    places = alignment.align(detected, weighted)
    return _estimates({k: (detected[k].window, places[k]) for k in places}, metrics, weighted, {})


def _next_estimates(batch: Batch, fits: Mapping[int, Fitted]) -> dict[int, Estimated]:
    metrics = {}
    for key, fit in fits.items():
        logs, steps = weighting.log_weights(batch[key].noise), batch[key].noise.steps
        metrics[key] = Metric(logs, steps, fit.beats.window.width)
    placed = {key: (fit.beats.window, fit.beats.places) for key, fit in fits.items()}
    return _estimates(placed, metrics, _weighted(batch, metrics), fits)


def _weighted(batch: Batch, metrics: Mapping[int, Metric]) -> dict[int, Leads]:
    return weighting.weighted({key: batch[key].residual for key in metrics}, metrics)


def _estimates(
    placed: Mapping[int, tuple[Window, Places]],
    metrics: Mapping[int, Metric],
    weighted: Mapping[int, Leads],
    last: Mapping[int, Fitted],
) -> dict[int, Estimated]:
    cut = {
        key: windows.cut(
            weighted[key], places, window.overlap_weights(), weighting.TERMS, window.length
        )
        for key, (window, places) in placed.items()
    }
    return {
        key: template_fit.estimate(*placed[key], metrics[key], gradient, last.get(key))
        for key, gradient in weighting.series_of(cut).items()
    }


def _clustered(beats: Mapping[int, Estimated], limits: tuple[int, int]) -> dict[int, Estimated]:
    def labelled(each: Estimated) -> Estimated:
        most = min(max(len(each.places) // _BEATS_A_CLUSTER, limits[0]), limits[1])
        return each._replace(clusters=clustering.cluster(each.whitened, most))

    return {key: labelled(each) for key, each in beats.items()}


def _fit(beats: Mapping[int, Estimated], components: int, final: bool) -> dict[int, Fitted]:
    return {
        k: template_fit.fit(template_fit.realign(each, final), components, final)
        for k, each in beats.items()
    }
