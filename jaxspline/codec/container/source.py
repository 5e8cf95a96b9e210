"""An archive's bytes, as salvage may have narrowed and mended them."""

from jaxspline.codec.container.ranges import Data, InMemory, Ranges, ranges

# A frame's opening, body and checksum are asked for in turn, and most frames are shorter than this.
_LEAST_READ = 2**9


class Source:
    """Reads ranges of bytes.

    Attributes:
        mended: Values by offset, which reads return in place of damaged bytes.
        origin: The byte of the file from which offsets count. `size` may end before the file does.
    """

    def __init__(self, data: Data | Ranges) -> None:
        self.file = file = ranges(data)
        if file.size <= file.small and not isinstance(file, InMemory):
            self.file = InMemory(file.read(0, file.size), file.name)
        self.name, self.size = file.name, self.file.size
        self.mended: dict[int, int] = {}
        self.origin, self._last = 0, (0, b"")

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset`."""
        start, size = self.origin + offset, max(min(size, self.size - offset), 0)
        first, data = self._last
        if not first <= start <= first + len(data) - size:
            first, data = start, self.file.read(start, max(size, _LEAST_READ))
            if size <= _LEAST_READ:
                self._last = first, data
        data = data[start - first : start - first + size]
        for at, value in self.mended.items():
            if 0 <= (index := at - offset) < len(data):
                data = data[:index] + bytes([value]) + data[index + 1 :]
        return data
