"""Parquet files with a recording in each row, whose lists of numbers are its channels."""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from jaxspline.errors import InputError
from jaxspline.formats.datasets import arrow
from jaxspline.formats.datasets.axes import find_axes
from jaxspline.formats.datasets.rates import Clock, settle_rate
from jaxspline.formats.datasets.variables import SMALL, time_unit
from jaxspline.formats.entry import Entry
from jaxspline.formats.libraries import parsing
from jaxspline.formats.metadata import listing
from jaxspline.formats.options import ReadOptions
from jaxspline.recording import Recording


def read_rows(
    path: Path, file: ParquetFile, lists: list[str], shared: dict[str, Any], options: ReadOptions
) -> Iterator[Entry]:
    load = lru_cache(maxsize=1)(file.read_row_group)

    def read(group: int, row: int, number: int) -> Recording:
        with parsing(path, "Parquet"):
            table = load(group)
            cells = {name: table[name][row] for name in table.column_names}
            valid = {name: cell for name, cell in cells.items() if cell.is_valid}
            return _row(f"row {number} of {path}", valid, lists, dict(shared), options)

    number = 0
    for group in range(file.num_row_groups):
        for row in range(file.metadata.row_group(group).num_rows):
            name = str(number) if file.metadata.num_rows > 1 else ""
            yield Entry(name, partial(read, group, row, number))
            number += 1


def _row(
    source: str,
    cells: dict[str, pa.Scalar],
    lists: list[str],
    fields: dict[str, Any],
    options: ReadOptions,
) -> Recording:
    """Short lists, such as a record's labels, are fields unless `columns` names them."""
    signals, clock, notes = [], None, []
    unused = [name for name, value in fields.items() if value is None]
    fields = {name: value for name, value in fields.items() if value is not None}
    for name, cell in cells.items():
        array = _array(source, name, cell.values) if arrow.is_list_of_numbers(cell.type) else None
        long = array is not None and array.size > SMALL
        if array is not None and long and not clock and (unit := time_unit(name)) is not None:
            clock = Clock(name, array.ravel(), unit)
        elif (
            array is not None
            and array.size
            and name in lists
            and (long or options.columns)
            and (time_unit(name) is None or not long)
        ):
            axes = find_axes(source, array.shape, options)
            if axes.records is not None:
                raise InputError(f"{source} is one record, so `axes` cannot name records")
            table = np.moveaxis(array, axes.samples, -1).reshape(-1, array.shape[axes.samples])
            signals += [(name if len(table) == 1 else "", values) for values in table]
        elif long or (value := arrow.field_value(cell.as_py())) is None:
            unused.append(name)
        else:
            fields[name] = value
    if not signals:
        raise InputError(f"{source} has no list of over {SMALL} samples; see `columns`")
    if unused:
        notes.append(f"columns were left out: {listing(unused)}")
    fs = settle_rate(source, fields, clock, options.fs, notes)
    return arrow.to_recording(source, signals, fs, fields, notes, clock)


def _array(source: str, name: str, values: pa.Array) -> np.ndarray:
    if arrow.is_number(values.type):
        return arrow.numbers(values)
    if len(lengths := set(values.value_lengths().to_pylist())) > 1 or None in lengths:
        raise InputError(f"{source} has lists of unequal lengths in {name}")
    return arrow.numbers(values.flatten()).reshape(len(values), *lengths)
