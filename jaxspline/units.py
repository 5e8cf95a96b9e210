"""Recognise voltages, times, rates and counts however devices and files spell them."""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache

# Prefixes after case folding, so "MV" is a millivolt: devices that write capitals are common, and
# no recording is in megavolts. The odd spellings of micro are "µ" read in the wrong encoding.
_PREFIXES = {
    0: ("",),
    3: ("k", "kilo"),
    -3: ("m", "mili", "milli", "м"),
    -6: ("u", "μ", "mc", "mu", "micro", "mikro", "мк", "âμ", "î1⁄4", "æ", "?", "??", "\ufffd"),
    -9: ("n", "nano"),
    -12: ("p", "pico"),
}
_EXPONENTS = {prefix: exponent for exponent, group in _PREFIXES.items() for prefix in group}
_LETTER = r"[^\W\d_]"
_VOLTAGE = re.compile(
    rf"(?<!{_LETTER})({'|'.join(map(re.escape, sorted(_EXPONENTS, key=len, reverse=True)))})"
    rf"[ _.-]*(?:volt(?:s|ios?|age)?|v|\u0432)(?:rms|pp|dc|ac)?(?!{_LETTER})"
)
_NUMBER = re.compile(r"(?:\d{1,12}(?:[.,]\d{0,12})?|\.\d{1,12})(?:e[-+]?\d{1,2})?")
# What makes another quantity of a voltage: a power, or a division by a time, length or the like.
_DERIVED = re.compile(
    r"(?:\^|\*\*)?-?[1-9]\b|\s*[/*·]\s*(?:m?s|sec|min|hz|[cm]?m|m?v|g|pa|mmhg|sqrt|√.*)\b"
)
_TIME = r"(?:[mμun]|milli|micro|nano)?(?:s|secs?|seconds?)|mins?|minutes?|h|hrs?|hours?|days?"
_COUNT = r"counts?|beats?|breaths?|steps?|events?|pulses?|cycles?|samples?|[1#bn]"
_TIME_RATE_OR_COUNT = re.compile(
    rf"{_TIME}|{_COUNT}|(?:{_COUNT})?(?:/|per)(?:{_TIME})|(?:{_TIME})\^?[-−]1"
    r"|[km]?hz|(?:b|br|r|c)?pm|cps"
)


@lru_cache(maxsize=1024)
def volts(unit: str) -> Fraction | None:
    """The volts in one `unit`, or None if it is no voltage.

    Where a spelling has several readings, such as "mV x10", the largest is taken. That is the one
    under which a bound in volts allows the fewest stored steps.
    """
    text = unicodedata.normalize("NFKC", unit[:80]).casefold()
    readings = []
    for found in _VOLTAGE.finditer(text):
        before, after = text[: found.start()], text[found.end() :]
        if before.rstrip().endswith("/") or _DERIVED.match(after):
            return None
        size = Fraction(10) ** _EXPONENTS[found[1]]
        if _NUMBER.fullmatch(multiple := before.strip(" ([{*x×")):
            size *= _fraction(multiple)
        else:
            factors = map(_fraction, _NUMBER.findall(f"{before} {after}"))
            size *= max((max(factor, 1 / factor) for factor in factors), default=1)
        readings.append(size)
    return max(readings, default=None)


def is_time_rate_or_count(unit: str) -> bool:
    """Whether values in this unit are results of measuring, such as ms, bpm or 1/min."""
    return bool(_TIME_RATE_OR_COUNT.fullmatch(_bare(unit[:80])))


def _fraction(number: str) -> Fraction:
    return Fraction(number.replace(",", ".")) or Fraction(1)


def ratio(unit: str, to: str) -> Fraction | None:
    """How many of the unit `to` make one `unit`, or None if they measure different things."""
    ours, theirs = volts(unit), volts(to)
    if ours and theirs:
        return ours / theirs
    return Fraction(1) if _bare(unit) == _bare(to) else None


def _bare(unit: str) -> str:
    return re.sub(r"[\s()\[\]{}]", "", unicodedata.normalize("NFKC", unit).casefold())
