"""Writing a collection: its archives as they are, a list of their SHA-256, and a seal."""

import hashlib
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from jaxspline.codec.collection.index import MANIFEST, SEAL, SEAL_BYTES, SUFFIX
from jaxspline.codec.collection.members import Member, checksum, chunks, opened
from jaxspline.codec.container.ranges import Slice, ranges


def can_hold(name: str) -> bool:
    """Whether a member may have this name: it is text, and fits on a line of the manifest."""
    return name.encode(errors="replace").decode() == name and not re.search(r"[\r\n]", name)


def write(file: BinaryIO, members: Mapping[str, Path | Member], known: Mapping[str, str]) -> None:
    """Write the members in the order of their names, with row 9 before row 10.

    Args:
        known: The SHA-256 of archives that were added earlier. It is carried over, not made anew,
            so that an archive that has since been damaged or lost stays so in the manifest.
    """
    digests = dict(known)
    with zipfile.ZipFile(file, "w") as packed:
        for name in sorted(members, key=_in_order):
            content, digest = opened(members[name], salvage=True), hashlib.sha256()
            with packed.open(_described(name, content.size), "w") as copy:
                for chunk in chunks(content):
                    copy.write(chunk)
                    digest.update(chunk)
            if name.endswith(SUFFIX):
                digests.setdefault(name, digest.hexdigest())
        lines = "".join(f"{digests[name]}  {name}\n" for name in sorted(digests, key=_in_order))
        packed.writestr(_described(MANIFEST, 0), lines, zipfile.ZIP_DEFLATED)
        packed.comment, directory = bytes(SEAL_BYTES), file.tell()
    written = ranges(file)
    sizes = (0, directory), (directory, written.size - directory - SEAL_BYTES)
    seal = SEAL % tuple(checksum(Slice(written, *span, "")) for span in sizes)
    file.seek(-SEAL_BYTES, os.SEEK_END)
    file.write(seal)


def _described(name: str, size: int) -> zipfile.ZipInfo:
    """Without a date, so that the same archives make the same collection."""
    info = zipfile.ZipInfo(name)
    info.file_size, info.create_system, info.external_attr = size, 3, 0o100644 << 16
    return info


def _in_order(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name), name
