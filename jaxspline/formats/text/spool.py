"""Tables of numbers that spill from memory to a temporary file."""

import tempfile
import threading
import weakref
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jaxspline import temporary
from jaxspline.formats.matrix import Column

IN_MEMORY = 2**25  # bytes


class Spool:
    """Rows of floats, one table after another. The file lives as long as any column does."""

    def __init__(self) -> None:
        self._file = file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._lock, self.size = threading.Lock(), 0
        weakref.finalize(self, file.close)

    def append(self, rows: Float[np.ndarray, "rows columns"]) -> None:
        try:
            with self._lock:
                self._file.seek(self.size)
                self.size += self._file.write(rows.tobytes())
        except OSError as error:
            raise temporary.no_room(error) from error

    def columns(self, offset: int, length: int, width: int) -> list[Column]:
        """Those of the table of `length` rows that begins at byte `offset`."""

        @lru_cache(maxsize=1)  # every column asks for the same rows in turn
        def rows(start: int, stop: int) -> Float[np.ndarray, "rows columns"]:
            with self._lock:
                self._file.seek(offset + 8 * width * start)
                data = self._file.read(8 * width * (stop - start))
            return np.frombuffer(data).reshape(-1, width)

        return [Column(rows, length, width, index) for index in range(width)]
