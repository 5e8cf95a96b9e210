"""Parquet files. A plain table has a channel in each column of numbers."""

import datetime as dt
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from jaxspline.errors import InputError
from jaxspline.formats.datasets import arrow, variables
from jaxspline.formats.datasets.parquet_rows import read_rows
from jaxspline.formats.datasets.rates import Clock, settle_rate
from jaxspline.formats.entry import Entry
from jaxspline.formats.libraries import parsing
from jaxspline.formats.limits import check_expansion, expansion_limit
from jaxspline.formats.matrix import choose_columns
from jaxspline.formats.metadata import compact, listing
from jaxspline.formats.options import ReadOptions
from jaxspline.formats.text.headings import name_and_unit
from jaxspline.recording import Recording

_COUNTER = re.compile(r"indexlevel\d+|index|samples?|n")


def read_parquet(path: Path, options: ReadOptions) -> Recording | Iterator[Entry]:
    with parsing(path, "Parquet"):
        file = ParquetFile(path, page_checksum_verification=True)
        groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
        parts = [group.column(k) for group in groups for k in range(group.num_columns)]
        # A run of equal values takes next to no room, even before it is compressed.
        size = sum(max(part.total_uncompressed_size, 2 * part.num_values) for part in parts)
        check_expansion(path, size, expansion_limit(path))
        schema = file.schema_arrow
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{path} has several columns of one name; rename them")
        fields = _file_fields(schema)
        chosen = lists = [field.name for field in schema if arrow.is_list_of_numbers(field.type)]
        if options.columns:
            spellings = schema.names, [name_and_unit(name)[0] for name in schema.names]
            chosen = [schema.names[k] for k in choose_columns(path, options.columns, *spellings)]
        if chosen and set(chosen) <= set(lists):
            return read_rows(path, file, chosen, fields, options)
        with file:
            return _table(path, file.read(), chosen, fields, options.fs)


def _file_fields(schema: pa.Schema) -> dict[str, Any]:
    """The keys of the file, its columns and the pandas frame that it was; None for a long one."""
    found = {key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()}
    found.pop("pandas", None)
    found |= json.loads(found.pop("PANDAS_ATTRS", "{}"))
    for column in schema:
        for key, value in (column.metadata or {}).items():
            if not key.startswith(b"PARQUET:"):
                found[f"{key.decode(errors='replace')} of {column.name}"] = value
    return {key: arrow.field_value(value) for key, value in found.items() if value is not None}


def _table(
    path: Path, table: pa.Table, chosen: list[str], fields: dict[str, Any], fs: float | None
) -> Recording:
    if not table.num_rows:
        raise InputError(f"{path} has no rows")
    signals, clock, start, notes, unused = {}, None, "", [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        number = arrow.is_number(column.type)
        if name in chosen:
            if not number:
                raise InputError(f"{path} has no numbers in {name}; see `columns`")
            signals[name] = arrow.numbers(column)
        elif (not number or variables.is_rate(name)) and _is_constant(column):
            if column[0].is_valid:
                fields[name] = arrow.field_value(column[0].as_py())
        elif clock is None and (clock := _clock(name, column)):
            if isinstance(first := column[0].as_py(), dt.datetime):
                start = first.replace(tzinfo=None).isoformat()
                fields |= compact(utc_offset=first.strftime("%z"), time_zone=column.type.tz)
        elif number and not chosen and not _COUNTER.fullmatch(variables.bare(name)):
            signals[name] = arrow.numbers(column)
        elif not chosen:
            unused.append(name)
    if not signals:
        raise InputError(f"{path} has no signal made of numbers; see `columns`")
    if unused:
        notes.append(f"columns that are no signals were left out: {listing(unused)}")
    if long := [name for name, value in fields.items() if value is None]:
        notes.append(f"values that are too long were left out: {listing(long)}")
    fields = {name: value for name, value in fields.items() if value is not None}
    rate = settle_rate(path, fields, clock, fs, notes)
    ordered = [(name, signals[name]) for name in chosen or signals]
    recording = arrow.to_recording(path, ordered, rate, fields, notes, None if start else clock)
    recording.metadata.update(compact(start=start))
    return recording


def _is_constant(column: pa.ChunkedArray) -> bool:
    return not pa.types.is_nested(column.type) and len(column.unique()) == 1


def _clock(name: str, column: pa.ChunkedArray) -> Clock | None:
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        return Clock(name, arrow.numbers(column.cast(pa.int64())), column.type.unit)
    if arrow.is_number(column.type) and (unit := variables.time_unit(name)) is not None:
        return Clock(name, arrow.numbers(column), unit)
    return None
