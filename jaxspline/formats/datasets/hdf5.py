"""HDF5 files, MATLAB's among them. Samples stay on disk, and no other file is ever opened."""

import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxspline.formats.datasets.chunk_cache import ChunkCache
from jaxspline.formats.datasets.recordings import recordings
from jaxspline.formats.datasets.variables import (
    LONGEST_TEXT,
    SMALL,
    Array,
    Contents,
    Index,
    holds_numbers,
)
from jaxspline.formats.entry import Entry
from jaxspline.formats.libraries import parsing
from jaxspline.formats.limits import MAX_STRUCT_DEPTH, check_expansion, expansion_limit
from jaxspline.formats.options import ReadOptions


def read_hdf5(path: Path, options: ReadOptions, matlab: bool = False) -> Iterator[Entry]:
    with parsing(path, "HDF5"):
        # The file closes when the last recording that reads from it is gone.
        # HDF5 insists on a real name behind a link, which an unpacked file lacks.
        opened = path if path.resolve().exists() else path.open("rb")
        walk = _Walk(path, file := h5py.File(opened, "r", locking=False), matlab)
        if opened is not path:
            weakref.finalize(file, opened.close)  # type: ignore[union-attr]
        walk.visit("", walk.file, 0)
    return recordings(path, walk.contents, options)


class _Walk:
    """Gathers the data sets and attributes of a file."""

    def __init__(self, path: Path, file: h5py.File, matlab: bool) -> None:
        self.path, self.file, self.matlab = path, file, matlab
        self.contents, self.cache = Contents(), ChunkCache()
        self.seen: set[int] = set()
        self.size, self.limit = 0, expansion_limit(path)

    def visit(self, name: str, node: Any, depth: int) -> None:
        if depth > MAX_STRUCT_DEPTH:
            self.contents.unread.append(name)
            return
        if isinstance(node, h5py.Group) or (isinstance(node, h5py.Dataset) and node.size != 1):
            # Links may lead in circles, or to one array many times.
            if (address := h5py.h5o.get_info(node.id).addr) in self.seen:
                return
            self.seen.add(address)
        for key in () if self.matlab else node.attrs:
            try:
                self.contents.add(_join(name, key), node.attrs[key])
            except (OSError, TypeError):  # of a type that NumPy lacks
                self.contents.unread.append(_join(name, key))
        if isinstance(node, h5py.Dataset):
            self._dataset(name, node, depth)
        elif isinstance(node, h5py.Group):
            self._group(name, node, depth)

    def _group(self, name: str, group: h5py.Group, depth: int) -> None:
        for key in group:
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                self.contents.unread.append(_join(name, key))
            elif isinstance(link, h5py.HardLink) and not (self.matlab and key.startswith("#")):
                child = group[key]
                if self.matlab and "MATLAB_class" not in child.attrs and _refers(child):
                    # A field of an array of structs, which is named as SciPy would name it.
                    for index, item in enumerate(self._items(child)):
                        self.visit(f"{name}.{index}.{key}", item, depth + 1)
                else:
                    self.visit(_join(name, key), child, depth + 1)

    def _items(self, cell: h5py.Dataset) -> list[Any]:
        self._count(cell)
        return [self.file[reference] for reference in cell[...].ravel()]

    def _count(self, dataset: h5py.Dataset) -> None:
        self.size += dataset.nbytes
        check_expansion(self.path, self.size, self.limit)

    def _dataset(self, name: str, dataset: h5py.Dataset, depth: int) -> None:
        if not dataset.size or (self.matlab and "MATLAB_empty" in dataset.attrs):
            return
        if _is_elsewhere(dataset) or (self.matlab and "MATLAB_object_decode" in dataset.attrs):
            self.contents.unread.append(name)
        elif self.matlab and _refers(dataset):
            items = self._items(dataset)
            if None not in (texts := [_text(item) for item in items]):
                self.contents.add(name, texts)
                return
            for index, item in enumerate(items):
                self.visit(f"{name}.{index}" if len(items) > 1 else name, item, depth + 1)
        elif self.matlab and _is_text(dataset):
            self.contents.add(name, None if (text := _text(dataset)) is None else text.split("\n"))
        else:
            self._count(dataset)
            # MATLAB's records of two fields are complex numbers; others are tables.
            for field in (not self.matlab and dataset.dtype.names) or [None]:
                self._array(_join(name, field) if field else name, dataset, field)

    def _array(self, name: str, dataset: h5py.Dataset, field: str | None) -> None:
        dtype = dataset.dtype[field] if field else dataset.dtype
        ragged = h5py.check_vlen_dtype(dtype)
        if ragged is not None and isinstance(ragged, np.dtype) and not field:
            for index, values in enumerate(dataset[...].ravel()):  # records of unequal lengths
                self.contents.add(f"{name}.{index}", values)
            return
        if not (holds_numbers(dtype) or h5py.check_string_dtype(dtype)):
            self.contents.unread.append(name)
            return
        # MATLAB stores its axes in reverse.
        order, file, path = -1 if self.matlab else 1, self.file, self.path
        if dataset.size <= SMALL:
            values = (dataset.fields(field) if field else dataset)[...]
            self.contents.add(name, values.T if order < 0 else values)
            return
        address = dataset.ref  # thousands of open data sets would each hold a cache

        layout = dataset.chunks and (dataset.shape, dataset.chunks, dtype.itemsize)
        cache = self.cache

        def load(index: Index) -> np.ndarray:
            return np.asarray((file[address].fields(field) if field else file[address])[index])

        def read(index: Index) -> np.ndarray:
            with parsing(path, "HDF5"):
                index = index[::order]
                values = cache.read(name, load, layout, index) if layout else load(index)
            return values.T if order < 0 else values

        self.contents.arrays.append(Array(name, dataset.shape[::order], dtype, read))


def _join(name: str, key: object) -> str:
    return f"{name}.{key}" if name else str(key)


def _is_elsewhere(dataset: h5py.Dataset) -> bool:
    return bool(dataset.external) or dataset.is_virtual


def _refers(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or _is_elsewhere(node):
        return False
    return h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _is_text(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and bool(
        np.all(node.attrs.get("MATLAB_class") == b"char")
    )


def _text(node: Any) -> str | None:
    """The lines of a MATLAB array of characters, if `node` is one that is not too long."""
    if not _is_text(node):
        return None
    if "MATLAB_empty" in node.attrs:
        return ""
    if node.size > LONGEST_TEXT or _is_elsewhere(node):
        return None
    lines = np.atleast_2d(node[...]).T.astype("<u2")
    return "\n".join(line.tobytes().decode("utf-16-le", "replace") for line in lines)
