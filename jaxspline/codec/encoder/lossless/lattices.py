"""What a lattice saves: stored values x = round(filter(k)) + remainder, from a source k.

A source with the step s and the share f of the samples saves log₂ s + (1 - f) bits a sample, if a
sample that the filter interpolates took about one bit. The remainders cost their entropy.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.encoder.artefacts import moving

Values = Int[np.ndarray, " values"]

_MOST_REMAINDER = 0.6  # on average; larger ones are a signal, which prediction codes better
_WIDEST = 32  # remainders beyond this count as alike
EXPLAINED = 0.8  # of log₂ s, what a lattice must save to explain the values


def savings(
    gains: Float[np.ndarray, " lattices"],
    remainders: Float[np.ndarray, "lattices values"],
    shares: Float[np.ndarray, " values"],
) -> Float[np.ndarray, " lattices"]:
    """Each lattice's gain less the entropy of its remainders, which occur with these shares."""
    bins, sizes = 2 * _WIDEST + 1, np.abs(remainders) @ shares
    indices = remainders.clip(-_WIDEST, _WIDEST) + (_WIDEST + bins * np.arange(len(gains)))[:, None]
    counted = np.bincount(
        indices.astype(int).ravel(), np.tile(shares, len(gains)), bins * len(gains)
    )
    entropies = -(counted * np.log2(counted + (counted == 0))).reshape(-1, bins).sum(axis=1)
    return np.where(sizes > _MOST_REMAINDER, 0, gains - entropies)


def are_small(remainders: Float[np.ndarray, " values"]) -> bool:
    return float(np.abs(remainders).sum()) < _MOST_REMAINDER * len(remainders)


def explains(values: Values, lattice: Lattice, source: Values) -> bool:
    """Whether the remainders take away little of what the lattice's step saves."""
    remainders = (values - np.rint(lattice.of(source, len(values))))[moving(values)]
    if not are_small(remainders):
        return False
    counts = np.bincount(remainders.clip(-_WIDEST, _WIDEST).astype(int) + _WIDEST)
    shares = counts[counts > 0] / len(remainders)
    step_gain = math.log2(lattice.taps[0].sum() / lattice.divisor)
    gain, entropy = step_gain + 1 - lattice.stride / len(lattice.taps), -shares @ np.log2(shares)
    return bool(gain - entropy > EXPLAINED * step_gain)
