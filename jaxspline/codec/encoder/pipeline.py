"""The default coder's encoder, from recordings to verified block groups."""

from collections.abc import Iterator, Sequence

from jaxspline.codec.bitstream.uncompiled import warn_if_uncompiled
from jaxspline.codec.blocks import BlockGroup
from jaxspline.codec.encoder.coding import code
from jaxspline.codec.encoder.groups import Group, groups_of
from jaxspline.codec.encoder.model.quantisation import quantise
from jaxspline.codec.encoder.preparation import prepare
from jaxspline.codec.encoder.scheduling import Mapper, in_batches
from jaxspline.codec.encoder.verification import verify
from jaxspline.codec.target import Target
from jaxspline.recording import Channel


def encode(
    recordings: Sequence[Sequence[Channel]], target: Target, jobs: int
) -> Iterator[BlockGroup]:
    """Block groups that restore every channel within the target, a recording after another."""
    warn_if_uncompiled()
    groups = (group for each in enumerate(recordings) for group in groups_of(*each, target))
    return in_batches(encode_groups, groups, jobs)


def encode_groups(groups: list[Group], mapper: Mapper) -> list[BlockGroup]:
    """Code groups as beat templates plus a wavelet residual, within their error budgets."""
    prepared = [prepare(group) for group in groups]
    learnt = {}
    if candidates := {key: group for key, group in enumerate(prepared) if group.may_have_beats}:
        from jaxspline.codec.encoder.model.learning import learn  # only this needs JAX

        learnt = learn(candidates)
    results = []
    for key, group in enumerate(prepared):
        modelled = quantise(group, learnt.pop(key, None), mapper)
        payloads = code(group, modelled, mapper)  # transform, control the rate, entropy-code
        results.append(verify(group, payloads, mapper))
    return results
