"""An XML file as text and as a tree, within the limits on size, nesting and entities."""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from jaxspline.errors import InputError
from jaxspline.formats.description import parts
from jaxspline.formats.description.cutting import Cutter
from jaxspline.formats.description.parts import Part
from jaxspline.formats.limits import MAX_XML, MAX_XML_DEPTH, MAX_XML_ELEMENTS
from jaxspline.formats.metadata import counted
from jaxspline.recording import Recording

_PROLOGUE = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s*<\?xml\s[^>]*>)?")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_WIDE = {
    b"\xff\xfe": "utf-16-le",
    b"<\0": "utf-16-le",
    b"\xfe\xff": "utf-16-be",
    b"\0<": "utf-16-be",
}

Span = tuple[int, int]


class Document:
    """A file that is known to be well formed.

    Attributes:
        data: All its text as UTF-8, and `encoding` what the file itself is in.
        root: Its tree, whose tags have no prefixes.
        spans: Where each element that has children lies in `data`.
    """

    def __init__(self, path: Path, most_bytes: int = MAX_XML) -> None:
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path} has {size:,} bytes of XML; the limit is {most_bytes:,}")
        self.path, self.spans = path, dict[Element, Span]()
        self.data, self.encoding = _as_utf8(path.read_bytes())
        try:
            self.root = self._parse()
        except expat.ExpatError as error:
            raise InputError(f"{path} is truncated or damaged XML: {error}") from error

    def _parse(self) -> Element:
        path, body, builder = self.path, without_prologue(self.data), TreeBuilder()
        origin, opened, elements, characters = len(self.data) - len(body), list[int](), 0, 0

        def start(name: str, attributes: dict[str, str]) -> None:
            nonlocal elements, characters
            opened.append(origin + parser.CurrentByteIndex)
            # A document type can give each element long attributes that the file holds only once.
            characters += sum(len(key) + len(value) for key, value in attributes.items())
            if len(opened) > MAX_XML_DEPTH:
                raise InputError(f"{path} nests XML elements more than {MAX_XML_DEPTH} deep")
            if (elements := elements + 1) > MAX_XML_ELEMENTS:
                raise InputError(f"{path} has more than {MAX_XML_ELEMENTS:,} XML elements")
            if characters > 2 * len(body):
                raise InputError(f"{path} has XML attributes that expand to over twice its size")
            builder.start(name.rpartition(":")[2], attributes)

        def end(name: str) -> None:
            first = opened.pop()
            if len(element := builder.end(name.rpartition(":")[2])):
                self.spans[element] = first, origin + body.index(b">", parser.CurrentByteIndex) + 1

        def entity(*declaration: object) -> None:
            raise InputError(f"{path} declares XML entities, which are never expanded")

        parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, entity
        parser.buffer_text = True
        parser.Parse(body, True)
        return builder.close()

    def around(self, parent: Span, children: Sequence[Element]) -> tuple[bytes, bytes]:
        """The text of `parent` before the first of these children, and after it without them."""
        spans = [self.spans[child] for child in children]
        starts = [start for start, _ in spans[1:]]
        between = [self.data[end:start] for (_, end), start in zip(spans, starts, strict=False)]
        rest = b"".join([*filter(bytes.strip, between), self.data[spans[-1][1] : parent[1]]])
        return self.data[parent[0] : spans[0][0]], rest


def without_prologue(data: bytes) -> bytes:
    """UTF-8 without a byte-order mark, or a declaration that may name another encoding."""
    return _PROLOGUE.sub(b"", data, count=1)


def _as_utf8(data: bytes) -> tuple[bytes, str]:
    """The text and its true encoding, which may not be the declared one."""
    if wide := _WIDE.get(data[:2]):
        return data.decode(wide, "replace").encode(), wide
    encodings = ["utf-8"]
    with suppress(ValueError, LookupError):
        name = codecs.lookup(stated[1].decode()).name if (stated := _DECLARED.match(data)) else ""
        if name and b"<?xml".decode(name, "replace") == "<?xml":
            # Any bytes pass for a code page of single bytes, so nothing can overrule one.
            single = len(bytes(range(256)).decode(name, "replace")) == 256
            encodings.insert(0 if single else 1, name)
    for encoding in encodings:
        with suppress(ValueError):
            return data.decode(encoding).encode(), encoding
    return data.decode("latin-1").encode(), "latin-1"


def described(
    recording: Recording,
    data: bytes,
    encoding: str,
    tags: str,
    decoded: Callable[[str, str], Part | None] = lambda tag, text: None,
) -> Recording:
    """The recording with its document as its description.

    Args:
        tags: A pattern for the tags that samples follow.
        decoded: Given such a tag and its text, the part for samples that the library expanded.
    """
    text, cutter, found, done, others = data.decode(), Cutter(recording), list[Part](), 0, 0
    blank = r"(?:\s|<!\[CDATA\[)*+"
    for match in re.finditer(rf"(</?(?:[\w.-]+:)?(?:{tags})(?:\s[^<>]*)?>){blank}([^<\]]+)", text):
        content = match[2].rstrip(" \t\r\n,;")
        if content and (part := decoded(match[1], content) or cutter.text(content)):
            found += *parts.literal(text[done : match.start(2)], encoding), part
            done = match.start(2) + len(content)
        elif not match[1].startswith("</"):
            others += bool(content)
    if others:
        recording.metadata.setdefault("notes", []).append(
            f"{counted(others, 'further lead')} of other waveforms, such as derived or pacing "
            "series, became no channels; the description keeps their text"
        )
    return parts.with_description(
        recording, parts.file([*found, *parts.literal(text[done:], encoding)], encoding)
    )
