"""The recordings in a file of named arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxspline.errors import InputError
from jaxspline.formats.arrays import array_channels, array_metadata
from jaxspline.formats.datasets import variables
from jaxspline.formats.datasets.axes import Axes, find_axes
from jaxspline.formats.datasets.rates import Clock, settle_rate
from jaxspline.formats.datasets.variables import Array, Contents
from jaxspline.formats.entry import Entry, Namer
from jaxspline.formats.limits import check_size
from jaxspline.formats.matrix import Column, choose_columns
from jaxspline.formats.metadata import compact, listing
from jaxspline.formats.options import ReadOptions
from jaxspline.recording import Recording

_NAMES = r"(lead|channel|ch|sig|signal)(s|names?|labels?)|names|labels|lead|columns"
_MOST_BESIDE = 256  # values of another array that each record takes along, such as its labels
_LONGEST_CLOCK = 2**25  # times that are loaded to find a rate


def recordings(path: Path, contents: Contents, options: ReadOptions) -> Iterator[Entry]:
    sets = variables.choose_signals(path, contents, options.variable)
    signals = [array for arrays in sets for array in arrays]
    chosen = {array.name for array in signals}
    small = {name: value for name, value in contents.small.items() if name not in chosen}
    others = {array.name: array for array in contents.arrays if array.name not in chosen}
    # The rate beside an array that was not chosen is that array's. The other values there describe
    # this recording too, unless that array is another recording like it.
    long = [array for name, array in others.items() if name not in small]
    kinds = set(map(variables.kind_of, signals))
    alike = [array for array in long if variables.kind_of(array) in kinds]
    scopes = (
        variables.Scopes(small, signals + long),
        variables.Scopes(small, signals + alike),
        variables.Scopes(others, signals),
    )
    file = _File(path, options, *scopes, set(small), listing(contents.unread))
    namer = Namer()
    for arrays in sets:
        first = arrays[0]
        title = first.name if len(arrays) == 1 else first.name.rpartition(".")[0]
        name = namer(title) if len(sets) > 1 else ""
        try:
            axes = find_axes(
                f"{first.name} in {path}" if first.name else path, first.shape, options
            )
        except InputError as error:
            if len(sets) == 1:
                raise
            yield Entry.failing(name, error)
            continue
        if axes.records is None:
            yield Entry(name, partial(file.read, arrays, axes, None))
            continue
        for row in range(first.shape[axes.records]):
            yield Entry(f"{name}/{row}".lstrip("/"), partial(file.read, arrays, axes, row))


@dataclass
class _File:
    """What the recordings of one file share.

    Attributes:
        settings: The short values that may give a signal's rate, names and units.
        fields: All short values that describe it.
        others: The arrays that are no signals.
    """

    path: Path
    options: ReadOptions
    settings: variables.Scopes
    fields: variables.Scopes
    others: variables.Scopes
    small: set[str]
    unread: str

    def read(self, arrays: Sequence[Array], axes: Axes, row: int | None) -> Recording:
        first, notes = arrays[0], []
        if len(arrays) > 1 and (axes.channels is not None or len({a.shape for a in arrays}) > 1):
            raise InputError(
                f"{self.path} has arrays that are not channels of one length: "
                f"{listing(map(str, arrays))}; choose with `variable`"
            )
        source = self.path if row is None else f"record {row} of {self.path}"
        columns = [column for array in arrays for column in _columns(source, array, axes, row)]
        own: dict[str, Any] = {}
        others: list[Array] = list(self.others.around(first).values())
        if axes.records is not None and row is not None:
            own = _of_record(others, first.shape[axes.records], row)
        fields, taken = self.settings.around(first) | own, set(own)
        if clock := _clock(others, len(columns[0])):
            taken.add(clock.name)
        if unused := [str(a) for a in others if a.name not in taken and a.name not in self.small]:
            notes.append(f"other arrays were left out: {listing(unused)}; `variable` chooses")
        if self.unread:
            notes.append(f"what is no number or short text was left out: {self.unread}")
        fs = settle_rate(self.path, fields, clock, self.options.fs, notes)
        names = variables.labels(fields, _NAMES, len(columns))
        if len(arrays) > 1 or (len(columns) == 1 and variables.is_lead(first.name)):
            names = [array.name.rpartition(".")[2] for array in arrays]
        units = variables.labels(fields, "units?", len(columns), shared=True)
        if self.options.columns:
            picked = choose_columns(self.path, self.options.columns, names)
            columns = [columns[k] for k in picked]
            names, units = [names[k] for k in picked], [units[k] for k in picked]
        dtype = np.result_type(*(array.dtype for array in arrays))
        channels = array_channels(source, columns, dtype, fs, names, units)
        metadata = array_metadata(dtype, flat=len(first.shape) == len(arrays) == 1)
        start, first_time = clock.start() if clock else ("", {})
        kept = variables.few(first_time | self.fields.around(first) | own, notes)
        return Recording(
            channels, metadata=metadata | compact(start=start, fields=kept, notes=notes)
        )


def _clock(others: list[Array], length: int) -> Clock | None:
    """The vector that gives the time of each of `length` samples, if there is one."""
    for array in others:
        unit = variables.time_unit(array.name)
        fits = array.size == length == max(array.shape) <= _LONGEST_CLOCK
        if unit is not None and fits and variables.holds_numbers(array.dtype):
            return Clock(array.name, array.read((slice(None),) * len(array.shape)).ravel(), unit)
    return None


def _of_record(others: list[Array], count: int, row: int) -> dict[str, Any]:
    """A record's own part of each array that has one for every record."""
    fields = {}
    for array in others:
        long = [axis for axis, length in enumerate(array.shape) if length != 1]
        if long and array.shape[long[0]] == count and array.size <= count * _MOST_BESIDE:
            index = tuple(row if a == long[0] else slice(None) for a in range(len(array.shape)))
            values = [variables.plain(v) for v in np.ravel(array.read(index)).tolist()]
            if None not in values:
                fields[array.name] = values if len(values) > 1 else values[0]
    return fields


def _columns(source: object, array: Array, axes: Axes, row: int | None) -> list[Column]:
    length = array.shape[axes.samples]
    width = 1 if axes.channels is None else array.shape[axes.channels]
    check_size(source, width, length)
    if not (width and length):
        raise InputError(f"{source} holds no samples")

    @lru_cache(maxsize=1)
    def rows(start: int, stop: int) -> np.ndarray:
        parts: dict[int | None, int | slice] = {
            axes.records: row or 0,
            axes.channels: slice(None),
            axes.samples: slice(start, stop),
        }
        values = array.read(tuple(parts.get(axis, 0) for axis in range(len(array.shape))))
        across = axes.channels is not None and axes.channels < axes.samples
        return (values.T if across else values).reshape(-1, width)

    return [Column(rows, length, width, index) for index in range(width)]
