"""What a user should be told of an archive that meets its target."""

from collections.abc import Iterable, Sequence

from jaxspline.codec.blocks import LOST_SIGNAL
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.target import SAFE_MAX_ERROR, Target, has_unit, inconvertible, is_voltage
from jaxspline.recording import Channel

LOSSLESS, RELATIVE = "lossless", "relative error only"
_MOST_NAMED = 4


class SignalLossWarning(UserWarning):
    """An RMS target over the whole channel has cost a part of the channel its signal."""


class UnitWarning(UserWarning):
    """A bound does not apply to a channel as it was meant, since its unit is not the channel's."""


def rules(archive: Archive) -> list[str]:
    """The rule that each channel got. Under the default, that depends on the channel."""
    target, channels = archive.header.target, archive.header.channels

    def rule(index: int, channel: Channel) -> str:
        if target.lossless or (archive.errors and not archive.errors[index].max_error):
            return LOSSLESS
        if not target.safe:
            return "as asked"
        return f"within {SAFE_MAX_ERROR}" if is_voltage(channel) else RELATIVE

    return [rule(*each) for each in enumerate(channels)]


def may_have_notes(target: Target, channels: Sequence[Channel]) -> bool:
    """False where it is plain, without reading the archive, that `notes` finds none."""
    if target.lossless:
        return False
    return not target.safe or bool(target.amounts) or not all(map(is_voltage, channels))


def notes(archive: Archive) -> list[Warning]:
    """The warnings that writing this archive calls for."""
    target, channels = archive.header.target, archive.header.channels
    found: list[Warning] = []
    for name, amount in target.amounts.items():
        if not target.lossless and (others := inconvertible(amount, channels)):
            found.append(
                UnitWarning(
                    f"`{name}` is in {amount.unit}, which is not the unit of "
                    f"{_listing(others, channels)}; kept without loss there"
                )
            )
    if not target.safe and (target.prdn or target.prd or target.rms):
        found += _signal_loss(archive)
    return found + list(_without_voltage_bound(archive))


def _without_voltage_bound(archive: Archive) -> Iterable[Warning]:
    """A pressure beside an ECG is as it should be. A lossy channel of no unit may be the ECG."""
    channels = archive.header.channels
    relative = [index for index, rule in enumerate(rules(archive)) if rule == RELATIVE]
    if unknown := [index for index in relative if not has_unit(channels[index])]:
        bare = any(not channels[index].unit for index in unknown)
        yield UnitWarning(
            f"no bound of {SAFE_MAX_ERROR} applies to {_listing(unknown, channels)}, for want of "
            + ("a unit; if it is a voltage, read it with `unit`" if bare else "a calibration")
        )
    elif relative and not any(map(is_voltage, channels)):
        yield UnitWarning(f"no bound of {SAFE_MAX_ERROR} applies, as no channel is in volts")


def _signal_loss(archive: Archive) -> Iterable[Warning]:
    errors = archive.errors or ()
    shares = {index: reached.worst_relative or 0.0 for index, reached in enumerate(errors)}
    if lost := sorted((i for i in shares if shares[i] > LOST_SIGNAL), key=lambda i: -shares[i]):
        yield SignalLossWarning(
            f"the target is met, but signal was lost in {_listing(lost, archive.header.channels)}: "
            f"at {errors[lost[0]].worst_relative_start:,.0f} s the error is "
            f"{min(shares[lost[0]], 99):.0%} of the signal nearby, as can happen beside artefacts "
            "or drift; leave the target out for the safe default, or add `max_error`"
        )


def _listing(indices: Sequence[int], channels: Sequence[Channel]) -> str:
    names = [repr(channels[i].name) if channels[i].name else str(i) for i in indices[:_MOST_NAMED]]
    more = f" and {len(indices) - len(names)} more" if len(indices) > len(names) else ""
    return f"channel{'s' * (len(indices) > 1)} {', '.join(names)}{more}"
