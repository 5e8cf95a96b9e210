"""The principal axes of sets of beats, by subspace iteration over many sets at once."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxspline.codec.encoder.batching import over_rows
from jaxspline.compiling.programs import program

Points = Float[np.ndarray, "beats dimensions"]

RANK = 16
_BEATS, _DIMENSIONS = 512, 256  # the size of the excerpt of a set that the iteration looks at
_FEW = 40  # the axes of so few beats come straight from their Gram matrix


def _orthonormal(rows: Float[Array, "rank size"]) -> Float[Array, "rank size"]:
    """Modified Gram–Schmidt. A row that the earlier ones span becomes 0."""

    def step(index: Array, rows: Array) -> Array:
        row = rows[index]
        unit = row * jax.lax.rsqrt(jnp.sum(row * row) + 1e-20)
        overlaps = jnp.where(jnp.arange(RANK) > index, jnp.sum(rows * unit, axis=1), 0)
        return (rows - overlaps[:, None] * unit).at[index].set(unit)

    return jax.lax.fori_loop(0, RANK, step, rows)


@program("medium")
def leading_mixtures(
    points: Float[Array, "sets beats dimensions"],
) -> Float[Array, "sets rank beats"]:
    """Orthonormal rows that nearly span each set's leading left singular vectors."""

    def one(points: Array) -> Array:
        def iterate(_: Array, mixtures: Array) -> Array:
            return _orthonormal(_orthonormal(mixtures @ points) @ points.T)

        return jax.lax.fori_loop(0, 2, iterate, jnp.eye(RANK, _BEATS, dtype=points.dtype))

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(points)


def principal_axes(sets: Sequence[Points]) -> list[tuple[Float[np.ndarray, " axes"], Points]]:
    """For each set, the mean squares along up to `RANK` orthonormal axes, and those as rows."""
    # The first rows start the iteration, so the order spreads them over time.
    chosen = {
        index: np.argsort(np.arange(len(points)) * 0.6180339887 % 1)[:_BEATS]
        for index, points in enumerate(sets)
        if len(points) > _FEW
    }
    samples = [sets[index][rows] for index, rows in chosen.items()]
    found = over_rows(leading_mixtures, 1, [(_excerpt(sample),) for sample in samples])
    spans = list(sets)
    for index, sample, (mixtures,) in zip(chosen, samples, found, strict=True):
        # One more step of the iteration takes in the beats and dimensions that were left out.
        scores = _axes(mixtures[:, : len(sample)] @ sample)[1] @ sets[index].T
        spans[index] = _axes(scores)[1] @ sets[index]
    return [
        (energies / len(points), axes)
        for (energies, axes), points in zip(map(_axes, spans), sets, strict=True)
    ]


def _excerpt(sample: Points) -> Float[np.ndarray, "1 beats dimensions"]:
    """The dimensions in which the sample is largest, padded to the one size."""
    largest = np.argsort(-np.einsum("bd,bd->d", sample, sample))[:_DIMENSIONS]
    excerpt = np.zeros((1, _BEATS, _DIMENSIONS), np.float32)
    excerpt[0, : len(sample), : len(largest)] = sample.take(largest, axis=1)
    return excerpt


def _axes(span: Points) -> tuple[Float[np.ndarray, " axes"], Points]:
    """The leading squared singular values, and their right singular vectors."""
    rows = span.astype(float)
    energies, mixtures = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(energies > 1e-9 * energies.max(initial=0) + 1e-9)[::-1][:RANK]
    axes = (mixtures[:, kept] / np.sqrt(energies[kept])).T @ rows
    return energies[kept], axes.astype(np.float32)
