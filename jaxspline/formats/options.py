"""The choices that settle what a file leaves open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An option that does not apply to its format is ignored, with a note.

    Attributes:
        fs: The sample rate of text or an array, in Hz. It overrides what the text says.
        encoding: The code page of text without a byte-order mark.
        decimal: `"point"` or `"comma"`.
        transpose: Whether each row is a channel.
        columns: The columns of a table to read, by name or by number from 0.
        variable: The array to read from a MATLAB, HDF5 or `.npz` file, such as `"ECG.data"`.
        axes: What each axis of an array counts, such as `"records,samples,channels"`.
        record: The name of the one recording to read from a file that holds several.
        unit: The unit of each channel for which the file states none, such as `"uV"`.
    """

    fs: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    transpose: bool = False
    columns: tuple[str, ...] | None = None
    variable: str | None = None
    axes: str | None = None
    record: str | None = None
    unit: str | None = None
