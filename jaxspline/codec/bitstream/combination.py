# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""A lead as a linear combination of others, as III is of I and II."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream.fields import Reader, Writer

MOST_FACTOR = 2**20
MOST_PRECISION = 48


class Combination(NamedTuple):
    """The weights of the other leads are `factors / 2**precision`."""

    precision: int
    factors: tuple[int, ...]

    def of(
        self, leads: Sequence[Float[np.ndarray, " samples"]], length: int
    ) -> Float[np.ndarray, " samples"]:
        total = np.zeros(length)
        for factor, lead in zip(self.factors, leads, strict=False):
            if factor:
                total += factor * 2.0**-self.precision * lead
        return total


def write(writer: Writer, combination: Combination) -> None:
    writer.small(combination.precision, "combination precision")
    for factor in combination.factors:
        writer.small(factor, "combination factor")


def read(reader: Reader, leads: int) -> Combination:
    precision = reader.small("combination precision", -MOST_PRECISION, MOST_PRECISION)
    factors = [reader.small("combination factor", -MOST_FACTOR, MOST_FACTOR) for _ in range(leads)]
    return Combination(precision, tuple(factors))
