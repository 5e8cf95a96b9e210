"""What each part of the coder saves at PRDN 5, by patching its stage to do nothing."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from experiments.compression import records
from experiments.compression.measures import Table
from experiments.compression.records import PRDN_5, Record, Study
from jaxspline.codec.bitstream.splines import MOST_LEVELS

STRIDE = 3  # the parts are tried on every third record, to save time

# For each part, names in `jaxspline.codec.encoder.model` and what takes their place.
PATCHES: dict[str, dict[str, Any]] = {
    "The beat model": {"learning.LEAST_BEATS": math.inf},
    "Clusters": {"clustering.LEAST_BEATS": math.inf},
    "Hum removal": {"hum.MOST_TONES": 0},
    "Free knots": {
        "learning.free_knots": lambda fits: {k: [()] * len(f.series) for k, f in fits.items()},
        # Even knots need every level to resolve a QRS complex; fewer would flatter the free ones.
        "template_quantisation.LEVELS": MOST_LEVELS,
    },
}


def growth(chosen: Sequence[Record], patches: dict[str, Any]) -> float:
    whole = records.sizes(chosen, PRDN_5).sum()
    with ExitStack() as stack:
        for name, replacement in patches.items():
            stack.enter_context(patch(f"jaxspline.codec.encoder.model.{name}", replacement))
        archives = records.compress(list(map(records.recording, chosen)), **PRDN_5)
    return sum(map(len, archives)) / whole - 1


def tables(study: Study) -> list[Table]:
    sets = {"DS1": study.ds1, **study.sets}
    rows = [
        [part, *(f"{growth(chosen[::STRIDE], patches):+.1%}" for chosen in sets.values())]
        for part, patches in PATCHES.items()
    ]
    return [Table("Growth of the total bytes without a part", ["Without", *sets], rows)]
