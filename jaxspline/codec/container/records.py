# cython: boundscheck=True
"""Instances of a frozen dataclass from columns of values, without its `__init__`.

That sets each field by a call of `object.__setattr__`. For a short record whose waves are all
marked, making the annotations so takes as long as decoding the samples.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import cython

Record = TypeVar("Record")


def from_columns(kind: type[Record], columns: Sequence[list[Any]]) -> list[Record]:
    """One instance for each row. There is a column for every field, in their order."""
    names, new, records = kind.__match_args__, object.__new__, []  # type: ignore[attr-defined]
    for row in range(len(columns[0])):
        records.append(record := new(kind))
        for k in range(len(names)):
            column = columns[k]
            if cython.compiled:  # the same, as a C function that the .pxd file imports
                PyObject_GenericSetAttr(record, names[k], column[row])  # type: ignore[name-defined]
            else:
                object.__setattr__(record, names[k], column[row])
    return records
