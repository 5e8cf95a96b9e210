"""MATLAB files. SciPy reads them up to version 7, and version 7.3 is HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxspline.formats.datasets.matlab_tags import check_tags
from jaxspline.formats.datasets.recordings import recordings
from jaxspline.formats.datasets.variables import Contents
from jaxspline.formats.entry import Entry
from jaxspline.formats.libraries import caught_warnings, parsing
from jaxspline.formats.limits import MAX_STRUCT_DEPTH
from jaxspline.formats.options import ReadOptions


def read_matlab(path: Path, options: ReadOptions) -> Iterator[Entry]:
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            from jaxspline.formats.datasets.hdf5 import read_hdf5

            return read_hdf5(path, options, matlab=True)
        from scipy.io import loadmat

        contents = Contents()
        with parsing(path, "a MATLAB file"), caught_warnings() as said:
            check_tags(path, path.read_bytes())
            file.seek(0)
            for name, value in loadmat(file).items():
                if not name.startswith("__"):
                    _add(contents, name, value, 0)
        contents.unread += said  # such as of a variable that cannot be read
    return recordings(path, contents, options)


def _add(contents: Contents, name: str, value: Any, depth: int) -> None:
    """Take in a variable. Structs and cells are numbered from 0 if they have several items."""
    # Objects, such as tables, and sparse matrices have classes of their own.
    if type(value) is not np.ndarray or depth > MAX_STRUCT_DEPTH:
        contents.unread.append(name)
    elif not (value.dtype.names or value.dtype.hasobject):
        contents.add(name, value)
    elif not value.dtype.names and all(_is_text(item) for item in value.flat):
        contents.add(name, ["".join(item) for item in value.ravel("F")])
    else:
        for index, item in enumerate(value.ravel("F")):
            own = f"{name}.{index}" if value.size > 1 else name
            for field in value.dtype.names or ():
                _add(contents, f"{own}.{field}", item[field], depth + 1)
            if not value.dtype.names:
                _add(contents, own, item, depth + 1)


def _is_text(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind == "U" and item.size <= 1
