"""How much each frequency of a residual matters to the templates.

Where noise keeps the wavelet coder busy anyway, a misfit of the beats costs little more. So the
templates are fitted in a metric that weighs each octave down by its noise. Beats are held as sine
series over their window, in which that metric is diagonal but for the lowest terms.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxspline.codec.encoder.batching import frames_of, over_rows
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
LogWeights = Float[np.ndarray, "leads octaves"]
Series = Float[np.ndarray, "*beats leads terms"]

TERMS = 256
OCTAVES = 20
CENTRES = 0.354 / 2.0 ** np.arange(OCTAVES)  # of the wavelet bands, in cycles a sample
_COUPLED = 24
_FLOOR = 0.008  # keeps the lowest frequencies from soaking up baseline wander
_FRAME, _HALO = 6144, 512
_TILE = 16  # beats of one lead that go through the kernel together


def _interpolation(frequencies: Float[np.ndarray, " bins"]) -> Float[np.ndarray, "octaves bins"]:
    """The matrix that takes values at the octaves' centres to these frequencies."""
    octaves = np.log2(CENTRES[0] / (frequencies + 1e-12)).clip(0, OCTAVES - 1)
    return np.maximum(1 - np.abs(octaves - np.arange(OCTAVES)[:, None]), 0).astype(np.float32)


@program("medium")
def weigh(
    frames: Float[Array, "rows frame"],
    logs: Float[Array, "rows octaves"],
    tops: Float[Array, "rows 1"],
) -> Float[Array, "rows hop"]:
    """Each frame with its octaves weighted, and nothing above its top frequency."""
    frequencies = np.fft.rfftfreq(_FRAME).astype(np.float32)
    ramp = np.linspace(0, 1, _FRAME, dtype=np.float32)
    level = frames - frames[:, :1] - (frames[:, -1:] - frames[:, :1]) * ramp  # so the ends meet
    response = jnp.exp(jnp.matmul(logs, _interpolation(frequencies), precision="highest"))
    spectra = jnp.fft.rfft(level) * jnp.where(frequencies < tops, response, 0)
    return jnp.fft.irfft(spectra)[:, _HALO:-_HALO]


def weighted(
    signals: Sequence[Leads], logs: Sequence[LogWeights], widths: Sequence[int]
) -> list[Leads]:
    """Each residual through its weights: the pull that it has on templates of that width."""
    jobs = []
    for signal, own, width in zip(signals, logs, widths, strict=True):
        frames = frames_of(signal, _FRAME, _HALO)
        tops = np.full((len(frames), 1), (TERMS + 1) / (2 * width + 2), np.float32)
        jobs.append((frames, own.repeat(len(frames) // len(own), axis=0), tops))
    return [
        np.ascontiguousarray(rows.reshape(len(signal), -1)[:, : signal.shape[1]])
        for rows, signal in zip(over_rows(weigh, 8, jobs), signals, strict=True)
    ]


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
    k, j = np.arange(1, TERMS + 1)[:, None], np.arange(1, TERMS + 1)
    return ((k + j) % 2 * 4 * k * j / (j * j - k * k + (j == k))).astype(np.float32)


def slopes(series: Series, width: int) -> Series:
    """The series of the derivative, by the sample."""
    return series @ _derivative() / (width + 1)


@cache
def _products() -> Float[np.ndarray, "bins coupled*coupled"]:
    """The cross spectra of the lowest sines, at quarters of the first one's frequency."""
    spectra = np.fft.rfft(sines(TERMS - 1)[:_COUPLED], 8 * TERMS)[:, :TERMS]
    spectra[:, 0] *= 0.5**0.5
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True)
    return (
        np.einsum("kb,jb->bkj", spectra, spectra.conj()).real.reshape(TERMS, -1).astype(np.float32)
    )


@lru_cache(maxsize=48)
def _interpolations(width: int) -> Float[np.ndarray, "octaves 2*terms"]:
    halves = np.concatenate([np.arange(1, TERMS + 1), np.arange(TERMS) / 4])
    return _interpolation(halves / (2 * width + 2))


class Metric:
    """Each lead's weights as a matrix M = LLᵀ on sine series. A series times L is *white*."""

    def __init__(self, logs: LogWeights, width: int) -> None:
        response = np.exp(logs @ _interpolations(width))
        self.used = np.arange(TERMS) < width
        self.diagonal = np.sqrt(response[:, :TERMS] + _FLOOR)
        grams = (response[:, TERMS:] @ _products()).reshape(-1, _COUPLED, _COUPLED)
        grams *= np.outer(self.used[:_COUPLED], self.used[:_COUPLED])
        self.factor = np.linalg.cholesky(grams + np.float32(_FLOOR) * np.eye(_COUPLED, dtype="f4"))
        self.inverse = np.linalg.inv(self.factor)
        self.width = width

    def whiten(self, series: Float[np.ndarray, "rows leads terms"]) -> Series:
        return _times(series, self.diagonal * self.used, self.factor)

    def colour(self, white: Float[np.ndarray, "rows leads terms"]) -> Series:
        """The inverse of `whiten`."""
        return _times(white, self.used / self.diagonal, self.inverse)


def _times(
    series: Series, diagonal: Leads, block: Float[np.ndarray, "leads coupled coupled"]
) -> Series:
    result = series * diagonal
    result[..., :_COUPLED] = (series[..., :_COUPLED].swapaxes(0, 1) @ block).swapaxes(0, 1)
    return result


@program("medium")
def project(
    windows: Float[Array, "rows tile points"],
    diagonals: Float[Array, "rows terms"],
    blocks: Float[Array, "rows coupled coupled"],
) -> Float[Array, "rows tile terms"]:
    """Each window's sine series, times its row's diagonal matrix with a dense leading block."""
    series = jnp.matmul(windows, sines(TERMS).T, precision="highest")
    low = jnp.matmul(series[..., :_COUPLED], blocks, precision="highest")
    return jnp.concatenate([low, (series * diagonals[:, None])[..., _COUPLED:]], axis=2)


def white_changes(
    windows: Sequence[Float[np.ndarray, "leads beats points"]], metrics: Sequence[Metric]
) -> list[Series]:
    """The change that each beat's pull calls for, which is its series times M⁻¹, whitened."""
    jobs = []
    for pulls, metric in zip(windows, metrics, strict=True):
        leads, beats, points = pulls.shape
        tiles = -(-beats // _TILE)
        padded = np.zeros((leads, tiles * _TILE, points), np.float32)
        padded[:, :beats] = pulls
        density = np.float32(((metric.width + 1) / (points + 1)) ** 0.5)
        matrices = density * metric.used / metric.diagonal, density * metric.inverse.swapaxes(1, 2)
        jobs.append(
            (padded.reshape(-1, _TILE, points), *(m.repeat(tiles, axis=0) for m in matrices))
        )
    return [
        np.ascontiguousarray(
            rows.reshape(len(pulls), -1, TERMS)[:, : pulls.shape[1]].swapaxes(0, 1)
        )
        for rows, pulls in zip(over_rows(project, 8, jobs), windows, strict=True)
    ]
