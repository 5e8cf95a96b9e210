"""What a file is, from its first bytes. No library is imported to tell."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import IO, Literal, NamedTuple

from jaxspline.errors import InputError
from jaxspline.formats.edf.header import kind_of
from jaxspline.formats.output import PathLike

_HEAD = 4096  # bytes that are looked at
_LONG_HEAD = 2**18  # where XML begins with a long comment

# A format, and the bytes that it has at an offset.
_SIGNATURES = (
    ("DICOM", 128, b"DICM"),
    ("SCP-ECG", 16, b"SCPECG"),
    ("ISHNE", 0, b"ISHNE1.0"),
    ("npy", 0, b"\x93NUMPY"),
    ("MATLAB", 0, b"MATLAB 5"),
    ("MATLAB", 0, b"MATLAB 7.3"),
    *(("HDF5", offset, b"\x89HDF\r\n\x1a\n") for offset in (0, 512, 1024, 2048)),
    ("Parquet", 0, b"PAR1\x15"),
    ("gzip", 0, b"\x1f\x8b"),
    ("zip", 0, b"PK\x03\x04"),
    ("zip", 0, b"PK\x05\x06"),
)
_XML_ROOTS = {
    "AnnotatedECG": "HL7 aECG",
    "RestingECG": "MUSE XML",
    "CardiologyXML": "CardioSoft XML",
    "restingecgdata": "Philips XML",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet or an Office document; save its table as CSV",
    b"RIFF": "a sound or video file; save its samples as CSV or .npy",
    b"ANN  1.0": "a file of ISHNE's beat labels, which is read with the recording of its name",
    b"%PDF-": "a PDF document, which holds no samples",
    b"\x89PNG": "a picture, which holds no samples",
    b"\xff\xd8\xff": "a picture, which holds no samples",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"7z\xbc\xaf": "a 7-Zip file; unpack it first",
    b"Rar!\x1a": "a RAR file; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
}
_OFFICE = (b"[Content_Types].xml", b"mimetypeapplication/vnd.oasis", b"docProps/", b"_rels/.rels")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
# What accompanies a published database, and holds no samples.
_COMPANIONS = ("license", "licence", "readme", "sha256sums", "md5sums", "records", "annotators")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)  # fmt: skip


class Verdict(NamedTuple):
    """What a scan of a folder makes of a file.

    Attributes:
        role: A companion is a database's licence, index or list of checksums.
        format: The format's name, if the file is of one that can be read.
        reason: Why it is no recording, worded to follow the file's name: "is empty".
    """

    role: Literal["recording", "companion", "unknown"]
    format: str = ""
    reason: str = ""


_UNKNOWN = Verdict("unknown", reason="is of an unknown format")
_ROOTLESS = Verdict("unknown", reason="is XML of an unknown format")


def recognise(path: PathLike) -> Verdict:
    """Judge a file by its first 4 KiB. A WFDB header is known by its suffix, and is not opened.

    A record's signal and annotation files are known only through its header, so a scan takes them
    out before it asks.
    """
    path = Path(path)
    if path.suffix.lower() == ".hea":
        return Verdict("recording", "WFDB")
    try:
        if not path.is_file():
            return Verdict("unknown", reason="is not an ordinary file")
        with path.open("rb") as file:
            return examine(path.name, file)
    except OSError as error:
        return Verdict("unknown", reason=f"cannot be read: {error.strerror or error}")


def examine(name: str, file: IO[bytes]) -> Verdict:
    """The verdict on an open file. One compressed with gzip is judged by what is inside."""
    verdict = _judge_file(name, file)
    if verdict.format != "gzip":
        return verdict
    file.seek(0)
    try:
        with gzip.GzipFile(fileobj=file) as packed:
            inner = _judge_file(unzipped_name(name), packed)
    except (OSError, EOFError, zlib.error):
        return verdict  # reading it will fail, and say why
    if inner.format == "WFDB":
        reason = "is one file of a WFDB record; unpack the record's files, or zip them together"
        return Verdict("unknown", reason=reason)
    return inner._replace(format=inner.format and "gzip")


def unzipped_name(name: str) -> str:
    """`a.edf` for `a.edf.gz`."""
    return re.sub(r"(?<=[^.])\.gz$", "", name, flags=re.IGNORECASE)


def _judge_file(name: str, file: IO[bytes] | gzip.GzipFile) -> Verdict:
    verdict = _judge(name, head := file.read(_HEAD))
    return _judge(name, head + file.read(_LONG_HEAD)) if verdict is _ROOTLESS else verdict


def _judge(name: str, head: bytes) -> Verdict:
    """The verdict on a file of this name that begins with `head`."""
    stem, suffix = Path(name).stem, Path(name).suffix.lower()
    if suffix == ".hea":
        return Verdict("recording", "WFDB")
    if stem.lower() in _COMPANIONS and suffix in ("", ".txt", ".md"):
        return Verdict("companion", "text", "describes a database, and holds no samples")
    if not head:
        return Verdict("unknown", reason="is empty")
    if kind := _binary_format(head, suffix):
        if kind == "zip" and head[30:].startswith(_OFFICE):
            return Verdict("unknown", reason="is a spreadsheet or document; save its table as CSV")
        return Verdict("recording", kind)
    for signature, what in _FOREIGN.items():
        if head.startswith(signature):
            return Verdict("unknown", reason=f"is {what}")
    if head[257:262] == b"ustar":
        return Verdict("unknown", reason="is a tar file; unpack it first")
    # The reader of the format that these suffixes claim says best what is wrong with the file.
    if suffix in (".edf", ".bdf", ".npy"):
        return Verdict("recording", "npy" if suffix == ".npy" else "EDF")
    if suffix == ".jspl":
        reason = "is an archive already; restore it with jaxspline decompress"
        return Verdict("unknown", reason=reason)
    if (text := _as_text(head)) is not None:
        return _judge_text(text, suffix)
    if suffix == ".dat":
        return Verdict("unknown", reason=f"cannot be read without its header {stem}.hea")
    return _UNKNOWN


def format_of(path: Path, encoding: str | None) -> str:
    """The format of a file that was asked for by name. Any text is tried as a table."""
    verdict = recognise(path)
    if verdict is _UNKNOWN and encoding:  # some encodings, such as EBCDIC, look binary
        return "text"
    if not verdict.format:
        raise InputError(f"{path} {verdict.reason}")
    return verdict.format


def _binary_format(head: bytes, suffix: str) -> str:
    # A .npz file is a zip file of arrays that belong together; a .zip of them holds recordings.
    first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    if head.startswith(b"PK\x03\x04") and suffix != ".zip" and first_member.endswith(b".npy"):
        return "npz"
    for kind, offset, signature in _SIGNATURES:
        if head.startswith(signature, offset):
            return kind
    # These old forms have no signature: SCP-ECG 1, DICOM without its preamble, and MATLAB 4.
    if head[8:10] == head[22:24] == b"\0\0" and head[28:34] == b"\x07\0\0\0\x01\0":
        return "SCP-ECG"
    if suffix == ".dcm" and head.startswith((b"\x02\0", b"\x08\0")):
        return "DICOM"
    if suffix == ".mat" and 0 in head[:4] and head[12:16].strip(b"\0") in (b"", b"\x01"):
        return "MATLAB"
    return "EDF" if kind_of(head[:256]) else ""


def _as_text(head: bytes) -> str | None:
    """`head` decoded well enough to see its markup and digits, or None if it is binary."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding:
        return head.decode(encoding, "replace")
    head = head.rstrip(b"\0")
    wide = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be") if b"\0" in head else ()
    for encoding in ("latin-1", *wide):
        text = head.decode(encoding, "replace")
        controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text))
        # Any bytes decode as UTF-16, but only text gives mostly ASCII.
        plain = encoding == "latin-1" or 2 * len(text.encode("ascii", "ignore")) > len(text)
        if text and plain and 100 * controls <= len(text):
            return text
    return None


def _judge_text(text: str, suffix: str) -> Verdict:
    markup = re.sub(r"(?s)\A(?:\s|<\?.*?\?>|<!--.*?-->)*+", "", text)
    if root := re.match(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([\w.-]+)[\s>/\[]", markup):
        if root[1] in _XML_ROOTS:
            return Verdict("recording", _XML_ROOTS[root[1]])
        if text.lstrip().startswith("<?xml") or suffix not in _TABLE_SUFFIXES:
            return Verdict("unknown", reason=f"is XML of an unknown format, <{root[1][:40]}>")
    if not root and text.lstrip().startswith(("<?xml", "<!--")):
        return _ROOTLESS
    if suffix in _TABLE_SUFFIXES or _ends_in_numbers(text):
        return Verdict("recording", "text")
    return Verdict("unknown", "text", "is text, but does not begin like a table of numbers")


def _ends_in_numbers(text: str) -> bool:
    """Whether the last whole lines hold nothing but numbers, times and separators."""
    lines = text.strip().splitlines()[-9:-1]
    return len(lines) > 1 and all(re.fullmatch(r'[\d\s.,;:|/"eETZNa+-]*\d\W*', x) for x in lines)
