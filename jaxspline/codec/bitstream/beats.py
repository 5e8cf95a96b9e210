"""Beats: which cluster each belongs to, when it comes, and the sum of all their waveforms."""

import math

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.range_coder import RangeCoder

PHASES = 16  # beats are placed to a sixteenth of a sample


def lagrange_taps(phases: int, count: int = 6) -> Float[np.ndarray, "phases count"]:
    """The weights of `count` samples in the value at each fraction between the middle two."""
    taps, before = np.zeros((phases, count)), count // 2 - 1
    for phase, tap in np.ndindex(phases, count):
        others = [other - before for other in range(count) if other != tap]
        above = math.prod([phase - phases * other for other in others])
        taps[phase, tap] = above / math.prod([phases * (tap - before - other) for other in others])
    return taps


_TAPS = lagrange_taps(PHASES)


def code_clusters(coder: RangeCoder, clusters: Int[np.ndarray, " beats"], count: int) -> None:
    """Each beat's cluster, in place, in unary and in the context of the two beats before."""
    last = before = 0
    for beat in range(len(clusters)):
        cluster = 0
        while cluster < count - 1 and coder.flag(
            "cluster",
            64 * cluster + 4 * last + (min(before, 2) if cluster < 2 else 0),
            clusters[beat] > cluster,
        ):
            cluster += 1
        clusters[beat] = cluster
        last, before = cluster, last


def count_members(clusters: Int[np.ndarray, " beats"], count: int) -> list[int]:
    """The beats in each of `count` clusters, of which the format allows 16."""
    members = [0] * 16
    for b in range(len(clusters)):
        members[clusters[b]] += 1
    return [members[cluster] for cluster in range(count)]


def clusters_within(
    clusters: Int[np.ndarray, " beats"],
    places: Int[np.ndarray, " beats"],
    width: int,
    start: int,
    stop: int,
) -> set[int]:
    """The clusters of the beats that add to any of the samples from `start` to `stop`."""
    found = set()
    for b in range(len(places)):
        if start - 2 <= places[b] >> 4 < stop + width + 2:
            found.add(int(clusters[b]))
    return found


def spread_weights(
    rows: Float[np.ndarray, "components members"],
    cluster: int,
    clusters: Int[np.ndarray, " beats"],
    weights: Float[np.ndarray, "beats at_least_components"],
) -> None:
    """Put a cluster's weights into the rows of its members."""
    member = 0
    for b in range(len(clusters)):
        if clusters[b] == cluster:
            for k in range(rows.shape[0]):
                weights[b, k] = rows[k, member]
            member += 1


def overlap_add(
    total: Float[np.ndarray, "leads length"],
    templates: Float[np.ndarray, "templates leads width"],
    firsts: Int[np.ndarray, " clusters+1"],
    clusters: Int[np.ndarray, " beats"],
    weights: Float[np.ndarray, "beats components"],
    places: Int[np.ndarray, " beats"],
    start: int,
    stop: int,
) -> None:
    """Set the samples from `start` to `stop` to the sum of the beats, each delayed to its place.

    Cluster c has the templates `firsts[c]` up to `firsts[c + 1]`: a mean, then the components that
    each beat's `weights` scale. A beat begins `place / 16 - width` samples into the block.
    """
    leads, width = templates.shape[1], templates.shape[2]
    beat = np.empty(width + 10)
    with cython.nogil:
        beat[:] = 0.0
        for lead in range(leads):
            total[lead, start:stop] = 0.0
            for b in range(len(places)):
                opening, phase = (places[b] >> 4) - width - 2, places[b] & 15
                first, last = max(start - opening, 0), min(stop - opening, width + 5)
                if first >= last:
                    continue
                mean = firsts[clusters[b]]
                for x in range(width):
                    beat[x + 5] = templates[mean, lead, x]
                k, end = mean + 1, firsts[clusters[b] + 1]
                while k + 3 <= end:  # three at once take a third of the loads and stores
                    t0, t1 = weights[b, k - mean - 1], weights[b, k - mean]
                    t2 = weights[b, k - mean + 1]
                    for x in range(width):
                        value = beat[x + 5] + t0 * templates[k, lead, x]
                        value = value + t1 * templates[k + 1, lead, x]
                        beat[x + 5] = value + t2 * templates[k + 2, lead, x]
                    k += 3
                for rest in range(k, end):
                    weight = weights[b, rest - mean - 1]
                    for x in range(width):
                        beat[x + 5] += weight * templates[rest, lead, x]
                t0, t1, t2 = _TAPS[phase, 0], _TAPS[phase, 1], _TAPS[phase, 2]
                t3, t4, t5 = _TAPS[phase, 3], _TAPS[phase, 4], _TAPS[phase, 5]
                for x in range(first, last):
                    value = t0 * beat[x + 5] + t1 * beat[x + 4] + t2 * beat[x + 3]
                    value = value + t3 * beat[x + 2] + t4 * beat[x + 1] + t5 * beat[x]
                    total[lead, opening + x] += value
