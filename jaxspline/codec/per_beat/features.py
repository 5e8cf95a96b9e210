"""Each beat's spline, read back from an archive without decoding any samples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec import selection
from jaxspline.codec.container.ranges import Data
from jaxspline.codec.decompression import EAGER_VALUES, one_archive
from jaxspline.errors import ArchiveError, InputError

if TYPE_CHECKING:
    from jaxspline.splines.spline import Spline


@dataclass(frozen=True, eq=False)
class Beats:
    """The cubic splines that cover a channel, one a beat and more where beats are absent.

    Attributes:
        start: Each beat's first sample in the channel.
        length: Its number of samples.
        knots: In samples from the beat's start, with both ends once each.
        coefficients: Of the B-splines, in the channel's physical unit.
    """

    start: Int[np.ndarray, " beats"]
    length: Int[np.ndarray, " beats"]
    knots: Float[np.ndarray, "beats knots"]
    coefficients: Float[np.ndarray, "beats knots+2"]

    @property
    def spline(self) -> "Spline":
        """All beats as one batched `Spline`, in JAX's current precision."""
        import jax.numpy as jnp

        from jaxspline.splines.spline import Spline

        return Spline(jnp.asarray(self.knots), jnp.asarray(self.coefficients))


def read_beats(
    data: Data, channel: int | str = 0, *, start: float | None = None, end: float | None = None
) -> Beats:
    """The beats of one channel of a file made with `knots=K`, as features of a fixed size.

    Args:
        data: The file's bytes or path.
        channel: The channel's index or name.
        start: Leave out beats that end before this many seconds.
        end: Leave out beats that start from this many seconds on.
    """
    from jaxspline.codec.per_beat import payload

    archive = one_archive(data)
    if (n_knots := archive.header.target.knots) is None:
        raise InputError(f"{archive.source.name} holds no spline per beat; compress with knots=K")
    (index,) = selection.channel_indices(archive.header.channels, [channel])
    described = archive.header.channels[index]
    first, last = selection.sample_range(described, *selection.time_range([described], start, end))
    if last - first > 8 * EAGER_VALUES:
        raise InputError(f"{last - first:,} samples are too many at once; pass start and end")
    none = np.zeros(0, np.int64)
    parts = [(none, none, np.zeros((0, n_knots)), np.zeros((0, n_knots + 2)))]
    with archive.reporting():
        for entry in archive.overlapping(index, first, last):
            beats, scale = payload.unpack(archive.block(entry)[0])
            if beats.ticks.shape[1] != n_knots:
                raise ArchiveError("a block's beats have another knot count than the header's")
            starts = entry.start + np.cumsum(beats.lengths) - beats.lengths
            lengths = np.minimum(beats.lengths, entry.stop - entry.start)
            with np.errstate(over="ignore"):
                stored = np.ldexp(beats.coefficients + scale.centre, scale.exponent)
                physical = (stored - described.baseline) / described.gain
            wanted = (starts + lengths > first) & (starts < last)
            parts.append((starts[wanted], lengths[wanted], beats.knots[wanted], physical[wanted]))
    return Beats(*(np.concatenate(column) for column in zip(*parts, strict=True)))
