"""WFDB annotation files: 16-bit words of a 6-bit code and a 10-bit interval or value."""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxspline.formats.limits import MAX_ANNOTATIONS, RATES
from jaxspline.formats.metadata import compact, decimal, entry, one_line
from jaxspline.recording import Annotation

# The position is the code. Blanks are codes without a standard meaning.
_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
SYMBOLS = {code: symbol for code, symbol in enumerate(_SYMBOLS) if symbol != " "}
_NOTE, _SKIP, _NUM, _SUB, _CHAN, _AUX = 22, 59, 60, 61, 62, 63
_CODES = {f"[{code}]": code for code in range(_SKIP)} | {s: code for code, s in SYMBOLS.items()}
_RESOLUTION = re.compile(r"## time resolution: (\d+\.?\d*)")
_DEFINITION = re.compile(r"(\d{1,2}) (\S+) ?(.*)")
_BEGIN, _END = "## annotation type definitions", "## end of definitions"


class Kind(NamedTuple):
    """All that is stored of an annotation but its time. `aux` has one character for each byte.

    Two weeks have over a million beats but few kinds, so the work is done once for each kind.
    """

    code: int
    sub: int = 0
    chan: int = 0
    num: int = 0
    aux: str = ""


def _words(data: bytes) -> Iterator[int]:
    return iter(np.frombuffer(data, "<u2").astype(np.uint16, copy=False).data)


def _check_end(word: int, rest: Iterator[int]) -> None:
    if word or any(rest):
        raise ValueError("the end-of-file word is not at the end")


def count(data: bytes) -> int:
    """How many annotations a file has, counted up to just above the limit.

    It is several times quicker than `decode`, and raises ValueError for the same files.
    """
    words, found, word = _words(data), 0, 1
    for word in words:
        if word < _SKIP << 10:
            if not word:
                break
            found += 1
            if found > MAX_ANNOTATIONS:
                return found
        elif word >> 10 == _SKIP:
            next(islice(words, 2, 2), None)
        elif not found:
            raise ValueError("a modifier comes before any annotation")
        elif word >> 10 == _AUX:
            length = ((word & 255) + 1) // 2
            next(islice(words, length, length), None)
    _check_end(word, words)
    return found


def _parse(data: bytes) -> tuple[list[int], list[tuple[Any, ...]]]:
    """Each annotation's time in ticks, and the fields of its kind."""
    words, ticks, kinds = _words(data), [], list[tuple[Any, ...]]()
    tick = chan = num = 0
    word = 1
    for word in words:
        code = word >> 10
        if code < _SKIP:
            if not word:
                break
            tick += word & 1023
            ticks.append(tick)
            kinds.append((code, 0, chan, num, ""))
        elif code == _SKIP:
            high, low = islice(words, 2)
            tick += ((high << 16 | low) ^ 2**31) - 2**31
        elif not kinds:
            raise ValueError("a modifier comes before any annotation")
        else:
            own, sub, _, _, aux = kinds[-1]
            value = word & 255
            if code == _AUX:
                text = b"".join(w.to_bytes(2, "little") for w in islice(words, (value + 1) // 2))
                aux = text[:value].decode("latin-1")
            elif code == _CHAN:
                chan = value
            elif code == _NUM:
                num = (value ^ 128) - 128
            else:
                sub = (value ^ 128) - 128
            kinds[-1] = own, sub, chan, num, aux
    _check_end(word, words)
    return ticks, kinds


def decode(
    data: bytes, source: str, frame_rate: float, first_frame: int = 0, segment: str = ""
) -> tuple[list[Annotation], dict[str, Any]]:
    """A file's annotations, and its own time resolution and label definitions if it has any.

    The file of a `segment` counts from `first_frame` of the record. Raises ValueError unless the
    file ends exactly at its end-of-file word.
    """
    ticks, kinds = _parse(data)
    rate, labels = _take_definitions(ticks, kinds) if 0 in ticks else (None, [])
    symbols = SYMBOLS | {int(m[1]): m[2] for m in map(_DEFINITION.fullmatch, labels) if m}
    described = {}
    for kind in set(kinds):
        code, sub, chan, num, aux = kind
        details = compact(sub=sub, chan=chan, num=num, aux=aux, segment=segment)
        described[kind] = symbols.get(code) or f"[{code}]", details
    clock = rate or frame_rate
    origin = first_frame * (clock / frame_rate)
    annotations = [
        Annotation((origin + tick) / clock, symbol, None, source, details)
        for tick, (symbol, details) in zip(ticks, map(described.__getitem__, kinds), strict=True)
    ]
    return annotations, compact(rate=rate, labels=labels)


def _take_definitions(
    ticks: list[int], kinds: list[tuple[Any, ...]]
) -> tuple[float | None, list[str]]:
    """Remove what at tick 0 describes the file, and return its time resolution and labels."""
    rate, labels, defining, taken = None, [], False, []
    for index in [index for index, tick in enumerate(ticks) if tick == 0]:
        code, text = kinds[index][0], kinds[index][4].rstrip("\0")
        if code == _NOTE:
            if (stated := _RESOLUTION.match(text)) and RATES[0] <= float(stated[1]) <= RATES[1]:
                rate = float(stated[1])
            elif text in (_BEGIN, _END):
                defining = text == _BEGIN
            elif defining and _DEFINITION.fullmatch(text):
                labels.append(text)
            else:
                continue
        elif code:  # an annotation without a code closes the definitions
            continue
        taken.append(index)
    for index in reversed(taken):
        del ticks[index], kinds[index]
    return rate, labels


def encode(
    annotations: Sequence[Annotation],
    rate: float,
    *,
    state_rate: bool,
    labels: Iterable[str],
    native: bool,
    origin: float = 0.0,
) -> tuple[bytes, list[str]]:
    """A file with `rate` ticks a second from `origin` seconds, and notes on what it cannot hold.

    Labels of `native` annotations are WFDB symbols. All others become comments.
    """
    found = (_DEFINITION.fullmatch(one_line(label)[:255]) for label in labels)
    defined = {int(m[1]): (m[2], m[3] or m[2]) for m in found if m and 0 < int(m[1]) < _SKIP}
    codes = _CODES | {symbol: code for code, (symbol, _) in defined.items()} if native else {}
    ticks, kinds, problems = [], [], set()
    known: dict[tuple[str, float | None, int], Kind] = {}
    for annotation in annotations:
        position = (annotation.time - origin) * rate
        if not -1e12 < position < 1e12:
            problems.add("annotations far outside the recording were left out")
            continue
        ticks.append(tick := round(position))
        if not -1e-3 < tick - position < 1e-3:
            problems.add("annotation times were rounded to the nearest sample")
        key = annotation.label, annotation.duration, id(annotation.metadata or None)
        kinds.append(known.get(key) or known.setdefault(key, _kind(annotation, codes, problems)))
    if 0 in ticks:
        _protect_opening(ticks, kinds, defined, native)
    preamble = [f"## time resolution: {decimal(rate)}"] if state_rate else []
    if defined:
        preamble += [_BEGIN, *(f"{code} {s} {text}" for code, (s, text) in defined.items()), _END]
    opening = [Kind(_NOTE, aux=text) for text in preamble]
    return _serialise([0] * len(opening) + ticks, opening + kinds), sorted(problems)


def plain_file(annotations: Sequence[Annotation], rate: float) -> bytes:
    """The annotations with nothing before them. Archives rely on these very bytes."""
    kinds = [_kind(annotation, _CODES, set()) for annotation in annotations]
    return _serialise([round(annotation.time * rate) for annotation in annotations], kinds)


def _protect_opening(
    ticks: list[int], kinds: list[Kind], defined: dict[int, tuple[str, str]], native: bool
) -> None:
    """Give comments at tick 0 a code of their own where wfdb would misread them.

    It takes them for definitions and hides them. If there is one, it also loops for ever on an
    early text that begins like a definition.
    """
    opening = [k for k, tick in enumerate(ticks) if tick == 0 and kinds[k].code == _NOTE]
    if opening and (not native or any(k.aux.startswith("## ") for k in kinds[: len(opening)])):
        taken = {*defined, *(kind.code for kind in kinds)}
        spare = next((code for code in range(42, 50) if code not in taken), 42)
        defined[spare] = ("#", "Comment at the start")
        for k in opening:
            kinds[k] = kinds[k]._replace(code=spare)


def _kind(annotation: Annotation, codes: dict[str, int], problems: set[str]) -> Kind:
    details = annotation.metadata
    if annotation.label in codes:
        code, aux = codes[annotation.label], entry(details, "aux", "")
    else:
        code, aux = _NOTE, annotation.label.encode(errors="replace").decode("latin-1")
    if annotation.duration:
        problems.add("WFDB annotations have no duration, so it was added to their text")
        aux += f" duration: {decimal(annotation.duration)}"
    if len(aux) > 255:
        problems.add("annotation texts were cut to 255 bytes")
    if not details:
        return Kind(code, aux=aux)
    sub, chan, num = (entry(details, key, 0) & 255 for key in ("sub", "chan", "num"))
    return Kind(code, sub, chan, num, aux)


def _serialise(ticks: Sequence[int], kinds: Sequence[Kind]) -> bytes:
    words: list[int] = []
    last_tick = last_chan = last_num = 0
    for tick, (code, sub, chan, num, aux) in zip(ticks, kinds, strict=True):
        step, last_tick = tick - last_tick, tick
        least = not code  # code 0 after no interval would be the end-of-file word
        while not least <= step < 1024:
            jump = max(-(2**31), min(step - least, 2**31 - 1))
            words += _SKIP << 10, jump >> 16 & 0xFFFF, jump & 0xFFFF
            step -= jump
        words.append(code << 10 | step)
        if sub:
            words.append(_SUB << 10 | sub)
        if chan != last_chan:
            words.append(_CHAN << 10 | (last_chan := chan))
        if num != last_num:
            words.append(_NUM << 10 | (last_num := num))
        if aux:
            text = aux.encode("latin-1", "replace")[:255]
            words.append(_AUX << 10 | len(text))
            words += struct.unpack_from(f"<{(len(text) + 1) // 2}H", text + b"\0")
    return np.array([*words, 0], "<u2").tobytes()
