"""The named values in a file, and which of them are signals, rates and descriptions."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from jaxspline.errors import InputError
from jaxspline.formats.metadata import listing

SMALL = 32  # values; fewer describe a signal rather than are one
LONGEST_TEXT = 2**16
_MOST_FIELDS, _MOST_CHARACTERS = 200, 2**20
_DOMINANT = 0.9  # the share of all numbers that makes one array the signal without being asked
_RATE = re.compile(r"(fs|sr|hz|sfreq|srate|samp(le|ling)?(rate|freq|frequency))(hz)?")
_TIME = re.compile(r"(?:t|tm|times|time|timestamps|timestamp)(|s|sec|seconds|ms|us|ns)")
_LEAD = re.compile(r"(ecg)?((lead)?((ml)?i{1,3}|av[rlf]|v[1-9]r?)|(lead|ch|channel)\d+)")

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Array:
    """Numbers or texts that are read a part at a time, with an index for every axis."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.name} ({' × '.join(map(str, self.shape))})"


@dataclass
class Contents:
    """A file's values by their paths, whose parts are joined by dots.

    Attributes:
        small: Numbers, texts and short lists of them, as JSON values.
        unread: The names of what is neither.
    """

    arrays: list[Array] = field(default_factory=list)
    small: dict[str, Any] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    def add(self, name: str, value: Any) -> None:
        """Take in a value that is in memory."""
        array = np.asarray(value)
        if not (holds_numbers(array.dtype) or array.dtype.kind in "SUO"):
            self.unread.append(name)
            return
        if array.size > 1:
            self.arrays.append(Array(name, array.shape, array.dtype, array.__getitem__))
        if 0 < array.size <= SMALL:
            items = [plain(item) for item in array.ravel().tolist()]
            if None in items:
                self.unread.append(name)
            else:
                self.small[name] = items if len(items) > 1 else items[0]


def holds_numbers(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" and dtype.itemsize <= 8


def plain(value: Any) -> str | float | None:
    """A text or a number as JSON holds it, and None for anything else or too long."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        text = value.encode(errors="replace").decode().strip(" \0")
        return text if len(text) <= LONGEST_TEXT else None
    if isinstance(value, int | float):
        return value if math.isfinite(value) else str(value)
    return None


def bare(name: str) -> str:
    """The last part of a path, in lower case and without punctuation."""
    return re.sub(r"[\W_]", "", name.rpartition(".")[2].lower())


def is_rate(name: str) -> bool:
    return bool(_RATE.fullmatch(bare(name)))


def time_unit(name: str) -> str | None:
    """None unless `name` is that of times; else the unit that it gives, which may be empty."""
    found = _TIME.fullmatch(bare(name))
    return found and found[1]


def is_lead(name: str) -> bool:
    return bool(_LEAD.fullmatch(bare(name)))


def choose_signals(path: Path, contents: Contents, wanted: str | None) -> list[list[Array]]:
    """Sets of arrays. Each set is one array of any shape, or vectors that are channels."""
    arrays = [array for array in contents.arrays if holds_numbers(array.dtype)]
    if wanted is not None:
        # The name of a struct or group narrows the choice, and any other name makes it.
        if not (inside := [a for a in arrays if a.name.startswith(f"{_dotted(wanted)}.")]):
            return _named(path, arrays, wanted)
        arrays = inside
    signals = [a for a in arrays if time_unit(a.name) is None and not is_rate(a.name)]
    signals = [a for a in signals if a.size > SMALL] or signals
    if not signals:
        unread = f"; these are of kinds that cannot be read: {listing(contents.unread)}"
        raise InputError(f"{path} holds no array of samples{unread * bool(contents.unread)}")
    kinds: dict[str, list[Array]] = {}
    for array in signals:
        kinds.setdefault(kind_of(array), []).append(array)
    kind = max(kinds, key=lambda key: sum(array.size for array in kinds[key]))
    if sum(array.size for array in kinds[kind]) < _DOMINANT * sum(a.size for a in signals):
        raise InputError(
            f"{path} holds several arrays: {listing(map(str, signals), 12)}; choose with "
            "`variable`, which takes one name, names of channels with commas between, or a pattern "
            "such as * for a recording each"
        )
    if kind != "/":
        return [[array] for array in kinds[kind]]
    groups: dict[str, list[Array]] = {}
    for array in kinds[kind]:
        groups.setdefault(array.name.rpartition(".")[0], []).append(array)
    return list(groups.values())


def kind_of(array: Array) -> str:
    """Arrays of a kind differ only in the group that holds them, or in a number. Leads are `/`."""
    if is_lead(array.name) and max(array.shape) == array.size:
        return "/"
    words = [part for part in array.name.split(".") if not part.isdecimal()] or [""]
    return re.sub(r"\d+", "", words[-1])


def _dotted(name: str) -> str:
    return name.strip().strip("/").replace("/", ".")


def _named(path: Path, arrays: Sequence[Array], wanted: str) -> list[list[Array]]:
    def matches(name: str) -> list[Array]:
        dotted = _dotted(name)
        found = (
            [a for a in arrays if a.name in (name, dotted)]
            or [a for a in arrays if a.name.endswith(f".{dotted}")]
            or [a for a in arrays if fnmatchcase(a.name, dotted) and a.size > SMALL]
        )
        if not found:
            known = listing(map(str, arrays), 12) or "none"
            raise InputError(f"{path} has no array {name!r}; `variable` takes one of: {known}")
        return found

    if "," not in wanted or any(array.name == wanted for array in arrays):
        return [[array] for array in matches(wanted)]
    channels = [matches(name) for name in wanted.split(",")]
    if len({len(each) for each in channels}) > 1:
        raise InputError(
            f"{path} has more of some arrays in {wanted!r} than others; see `variable`"
        )
    return [list(each) for each in zip(*channels, strict=True)]


class Scopes:
    """Named values by the array that they are near: not those in another owner's group."""

    def __init__(self, values: dict[str, Any], owners: Sequence[Array]) -> None:
        self.scopes = {scope for array in owners for scope in _enclosing(array.name)} | {""}
        self.values: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            scope = next(each for each in _enclosing(name)[1:] if each in self.scopes)
            self.values.setdefault(scope, {})[name.removeprefix(f"{scope}.")] = value

    def around(self, array: Array) -> dict[str, Any]:
        """The nearest first, which get the short names. One further out is named by its scope."""
        found: dict[str, Any] = {}
        for scope in _enclosing(array.name):
            for name, value in self.values.get(scope, {}).items():
                found[f"{name} in {scope or 'the file'}" if name in found else name] = value
        return found


def _enclosing(name: str) -> list[str]:
    """`a.b`, `a` and the root."""
    parts = name.split(".")
    return [".".join(parts[:count]) for count in range(len(parts), -1, -1)]


def few(fields: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """As many fields as an archive's header should pay for."""
    kept, room = dict[str, Any](), _MOST_CHARACTERS
    for name, value in fields.items():
        if len(kept) < _MOST_FIELDS and (size := len(name) + len(str(value))) <= room:
            kept[name], room = value, room - size
    if len(kept) < len(fields):
        notes.append(f"these were left out: {listing(name for name in fields if name not in kept)}")
    return kept


def labels(fields: dict[str, Any], pattern: str, count: int, shared: bool = False) -> list[str]:
    """A text for each channel from a field whose name matches. One text may be `shared` by all."""
    for name, value in fields.items():
        texts = value if isinstance(value, list) else [value] * (count if shared else 1)
        fits = len(texts) == count and all(isinstance(text, str) for text in texts)
        if fits and re.fullmatch(pattern, bare(name)):
            return texts
    return [""] * count
