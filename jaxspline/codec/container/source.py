"""An archive's bytes, in memory or in a file."""

import os
from pathlib import Path

from jaxspline.errors import InputError

Data = bytes | bytearray | memoryview | str | os.PathLike[str]

# Reading this much takes about as long as opening the file a few times more.
SMALL_FILE = 2**18


class Source:
    """Reads ranges of bytes. A file is open only during a read, so none needs closing.

    Attributes:
        mended: Values by offset, which reads return in place of damaged bytes.
        origin: The byte of the file from which offsets count. `size` may end before the file does.
    """

    def __init__(self, data: Data) -> None:
        self._data: bytes | Path
        self.mended: dict[int, int] = {}
        self.origin = 0
        if isinstance(data, bytes | bytearray | memoryview):
            self._data = bytes(data)
            self.name, self.size = "the data", len(self._data)
        elif isinstance(data, str | os.PathLike):
            self._data, self.name = Path(data).absolute(), str(data)
            if not os.path.isfile(data):  # noqa: PTH113 - unlike pathlib's, this never raises
                found = os.path.exists(data)  # noqa: PTH110
                raise InputError(f"{data} {'is not a file' if found else 'does not exist'}")
            self.size = self._data.stat().st_size
            if self.size <= SMALL_FILE:
                self._data = self.read(0, self.size)
        else:
            raise InputError(f"expected an archive's bytes or path, got a {type(data).__name__}")

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset`."""
        start, size = self.origin + offset, max(min(size, self.size - offset), 0)
        if isinstance(self._data, bytes):
            data = self._data[start : start + size]
        else:
            try:
                with self._data.open("rb") as file:
                    file.seek(start)
                    data = file.read(size)
            except OSError as error:
                raise InputError(f"cannot read {self.name}: {error.strerror}") from error
        for at, value in self.mended.items():
            if 0 <= (index := at - offset) < len(data):
                data = data[:index] + bytes([value]) + data[index + 1 :]
        return data
