"""The columns and cells of an Arrow table as channels and fields."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from jaxspline.formats.arrays import array_channels, array_metadata
from jaxspline.formats.datasets import variables
from jaxspline.formats.datasets.rates import Clock
from jaxspline.formats.limits import check_size
from jaxspline.formats.matrix import Column
from jaxspline.formats.metadata import compact
from jaxspline.formats.text.headings import name_and_unit
from jaxspline.recording import Channel, Recording


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def is_list_of_numbers(kind: pa.DataType) -> bool:
    """Whether `kind` is a list of numbers, or a list of such lists."""
    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    if not isinstance(kind, lists):
        return False
    item = kind.value_type
    return is_number(item.value_type if isinstance(item, lists) else item)


def numbers(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Numbers in their own type, or as floats with NaN if some are absent."""
    if column.null_count and not pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return np.asarray(column)


def field_value(value: Any) -> Any:
    """A short value as JSON holds it, or None."""
    if isinstance(value, list):
        items = [
            item if item is None else field_value(item) for item in value[: variables.SMALL + 1]
        ]
        whole = len(value) <= variables.SMALL and items.count(None) == value.count(None)
        return items if whole else None
    simple = value is None or isinstance(value, str | bytes | int | float)
    return variables.plain(value if simple else str(value))


def to_recording(
    source: object,
    signals: list[tuple[str, np.ndarray]],
    fs: float,
    fields: dict[str, Any],
    notes: list[str],
    clock: Clock | None,
) -> Recording:
    """A channel for each heading and its values, which may differ in type and length."""
    check_size(source, len(signals), 0)
    channels: list[Channel] = []
    units = variables.labels(fields, "units?", len(signals), shared=True)
    for (heading, values), stated in zip(signals, units, strict=True):
        name, unit = name_and_unit(heading)
        column = Column(partial(_part, values), len(values), 1, 0)
        channels += array_channels(source, [column], values.dtype, fs, [name], [unit or stated])
    metadata = array_metadata(np.result_type(*(values for _, values in signals)), flat=False)
    start, first_time = clock.start() if clock else ("", {})
    metadata |= compact(start=start, fields=variables.few(first_time | fields, notes), notes=notes)
    return Recording(tuple(channels), metadata=metadata)


def _part(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    return values[start:stop, None]
