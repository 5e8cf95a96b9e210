"""The least-squares weights of the template fit, by frequency.

By reverse water-filling, a wavelet band costs bits only while its variance σ² is above the
distortion level θ. An error of the templates there costs θ / σ² of what it costs in a quiet band.
So the templates minimise rᵀWr for the residual r, where the filter W has that gain in each octave.

Beats are held as sine series over their window. In that basis W is a matrix M = LLᵀ, which is
diagonal but for the lowest terms. A series times L is *whitened*: its norm is the weighted one.
"""

from collections.abc import Mapping
from functools import cache, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxspline.codec.encoder.costs import DISTORTION_LEVEL
from jaxspline.codec.encoder.model.noise import Noise
from jaxspline.codec.encoder.model.rows import frames_of, over_rows
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
LogWeights = Float[np.ndarray, "leads octaves"]
Series = Float[np.ndarray, "rows leads terms"]

TERMS = 256
_OCTAVES = 20
_CENTRES = 8**-0.5 / 2.0 ** np.arange(_OCTAVES)  # of the wavelet bands, in cycles a sample
_LEAST_WEIGHT = 1e-6
# Below the lowest band, the logarithm of the weight falls by so much for each of so many octaves.
_ROLL_OFF, _ROLL_OFF_OCTAVES = 4.0, 2
# Before any beats are taken out, they look like noise themselves. So the weight is then at least
# this, down to a corner in Hz below which that floor falls by this power.
_FIRST_WEIGHT, _FIRST_CORNER, _FIRST_POWER = 0.1, 1.2, 4
_COUPLED, _OVERSAMPLING = 24, 4  # terms in M's dense block, and bins of their spectra to a term
_BINS = 128  # of those spectra, which reach a third beyond the highest coupled term
_FLOOR = 0.004  # added to M, it keeps the lowest frequencies from soaking up baseline wander
_FRAME, _HALO, _FRAMES = 6144, 256, 8  # of the overlap-save filter, and its frames in a chunk
_WINDOWS = 256  # in a chunk


def log_weights(noise: Noise) -> LogWeights:
    gains = DISTORTION_LEVEL / np.maximum(noise.in_steps, DISTORTION_LEVEL)
    logs = np.log(np.maximum(gains, _LEAST_WEIGHT))
    below = _ROLL_OFF * np.minimum(np.arange(1, _OCTAVES - logs.shape[1] + 1), _ROLL_OFF_OCTAVES)
    return np.concatenate([logs, logs[:, -1:] - below], axis=1).astype(np.float32)


def first_log_weights(noise: Noise, fs: float) -> LogWeights:
    """The weights for a residual that still holds the beats."""
    floor = _FIRST_WEIGHT * np.minimum(1, (_CENTRES * fs / _FIRST_CORNER) ** _FIRST_POWER)
    return np.maximum(log_weights(noise), np.log(floor).astype(np.float32))


def _interpolation(frequencies: Float[np.ndarray, " bins"]) -> Float[np.ndarray, "octaves bins"]:
    """The matrix that takes values at the octaves' centres to these frequencies."""
    octaves = np.log2(_CENTRES[0] / np.maximum(frequencies, _CENTRES[-1])).clip(0)
    return np.maximum(1 - np.abs(octaves - np.arange(_OCTAVES)[:, None]), 0).astype(np.float32)


@lru_cache(maxsize=48)
def sines(width: int) -> Float[np.ndarray, "terms width"]:
    """The orthonormal sines that vanish just outside a window; zeros beyond `width` terms."""
    turns = np.outer(np.arange(1, TERMS + 1), np.arange(1, width + 1)) % (2 * width + 2)
    table = np.sin(np.arange(2 * width + 2) * (np.pi / (width + 1))) * (2 / (width + 1)) ** 0.5
    rows = table.astype(np.float32)[turns]
    rows[width:] = 0
    return rows


@cache
def _derivative() -> Float[np.ndarray, "terms terms"]:
    """Term j of the derivative of sine k is 4kj / (j² - k²) / (width + 1) if k + j is odd."""
    k, j = np.arange(1, TERMS + 1)[:, None], np.arange(1, TERMS + 1)
    return ((k + j) % 2 * 4 * k * j / (j * j - k * k + (j == k))).astype(np.float32)


def slopes(series: Series, width: int) -> Series:
    """The series of the derivative, by the sample."""
    return (series.reshape(-1, TERMS) @ _derivative() / (width + 1)).reshape(series.shape)


@cache
def _cross_spectra() -> Float[np.ndarray, "bins coupled*coupled"]:
    """Of the lowest sines, at fractions of the first one's frequency."""
    spectra = np.fft.rfft(sines(TERMS - 1)[:_COUPLED], 2 * _OVERSAMPLING * TERMS)[:, :_BINS]
    spectra[:, 0] *= 0.5**0.5
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True)
    products = np.einsum("kb,jb->bkj", spectra, spectra.conj()).real
    return products.reshape(_BINS, -1).astype(np.float32)


@lru_cache(maxsize=48)
def _to_terms(width: int) -> Float[np.ndarray, "octaves terms+bins"]:
    """From the octaves to each term's frequency, and to the bins of `_cross_spectra`."""
    halves = np.concatenate([np.arange(1, TERMS + 1), np.arange(_BINS) / _OVERSAMPLING])
    return _interpolation(halves / (2 * width + 2))


@cache
def _to_bins() -> Float[np.ndarray, "octaves bins"]:
    return _interpolation(np.fft.rfftfreq(_FRAME))


class Metric:
    """Each lead's weights, for a residual that is divided by `steps` and for beats of a `width`."""

    def __init__(self, logs: LogWeights, steps: Float[np.ndarray, " leads"], width: int) -> None:
        self.logs, self.steps, self.width = logs, steps, width
        response, self.used = np.exp(logs @ _to_terms(width)), np.arange(TERMS) < width
        self.diagonal = np.sqrt(response[:, :TERMS] + _FLOOR)
        grams = (response[:, TERMS:] @ _cross_spectra()).reshape(-1, _COUPLED, _COUPLED)
        grams *= np.outer(self.used[:_COUPLED], self.used[:_COUPLED])
        self.factor = np.linalg.cholesky(grams + np.float32(_FLOOR) * np.eye(_COUPLED, dtype="f4"))
        self.inverse = np.linalg.inv(self.factor)

    def gains(self) -> Float[np.ndarray, "leads bins"]:
        """W over the steps, up to the frequency of the highest term."""
        gains = np.exp(self.logs @ _to_bins()) / self.steps.astype(np.float32)[:, None]
        gains[:, -(-(TERMS + 1) * _FRAME // (2 * self.width + 2)) :] = 0
        return gains

    def whiten(self, series: Series) -> Series:
        return _times(series, self.diagonal * self.used, self.factor)

    def colour(self, whitened: Series) -> Series:
        """The inverse of `whiten`."""
        return _times(whitened, self.used / self.diagonal, self.inverse)

    def newton_step(self, gradient: Series) -> Series:
        """The gradient times M⁻¹, whitened, in place. It is the series of `TERMS` points."""
        density = np.float32(((self.width + 1) / (TERMS + 1)) ** 0.5)
        return _times(
            gradient, density * self.used / self.diagonal, density * self.inverse.mT, True
        )


def _times(
    series: Series,
    diagonal: Leads,
    block: Float[np.ndarray, "leads coupled coupled"],
    in_place: bool = False,
) -> Series:
    low = series[..., :_COUPLED].swapaxes(0, 1) @ block
    result = np.multiply(series, diagonal, out=series if in_place else None)
    result[..., :_COUPLED] = low.swapaxes(0, 1)
    return result


@program("medium")
def filter_frames(
    frames: Float[Array, "rows frame"], gains: Float[Array, "rows bins"]
) -> Float[Array, "rows hop"]:
    """Overlap-save. A ramp is taken from each frame first, so that its ends meet."""
    ramp = np.linspace(0, 1, _FRAME, dtype=np.float32)
    level = frames - frames[:, :1] - (frames[:, -1:] - frames[:, :1]) * ramp
    return jnp.fft.irfft(jnp.fft.rfft(level) * gains)[:, _HALO:-_HALO]


def weighted(residuals: Mapping[int, Leads], metrics: Mapping[int, Metric]) -> dict[int, Leads]:
    """W·r for each residual that has a metric, in steps. Whole frames go on beyond its end."""
    jobs = {}
    for key, metric in metrics.items():
        frames = frames_of(residuals[key], _FRAME, _HALO)
        jobs[key] = frames, metric.gains().repeat(len(frames) // len(metric.steps), axis=0)
    found = over_rows(filter_frames, _FRAMES, jobs).items()
    return {key: rows.reshape(len(residuals[key]), -1) for key, rows in found}


@program("medium")
def sine_transform(windows: Float[Array, "rows terms"]) -> Float[Array, "rows terms"]:
    """Odd sines are symmetric and even ones antisymmetric, which halves the products."""
    early, late = windows[:, : TERMS // 2], windows[:, : TERMS // 2 - 1 : -1]
    table = sines(TERMS)[:, : TERMS // 2].T
    odd = jnp.matmul(early + late, table[:, 0::2], precision="highest")
    even = jnp.matmul(early - late, table[:, 1::2], precision="highest")
    return jnp.stack([odd, even], axis=2).reshape(windows.shape)


def series_of(windows: Mapping[int, Series]) -> dict[int, Series]:
    """The sine series of windows of `TERMS` points."""
    jobs = {key: (each.reshape(-1, TERMS),) for key, each in windows.items()}
    found = over_rows(sine_transform, _WINDOWS, jobs).items()
    return {key: rows.reshape(windows[key].shape) for key, rows in found}
