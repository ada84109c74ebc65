"""Estimates the tokens of a picture, sound or file from a few of its bytes.

The figures are the same for every provider. The usage that one reports corrects them from the next turn on.
"""

import base64
import io
import re
import zlib
from dataclasses import dataclass, field
from itertools import islice

import imagesize

UNMEASURED = {"images": 1600, "audio": 2000, "files": 3000}
"""The tokens of an attachment whose size cannot be read, such as one that is given by its address."""
LOW_DETAIL = 85
PIXELS_A_TOKEN = 750
PDF_PAGE = 2300

_SCALED_DOWN, _FULL_SIZE = 1600, 4000
"""The most tokens of a picture. Providers scale it down, but less so for Claude and for `detail: original`."""
_IMAGE_HEAD, _JPEG_HEAD, _PDF_END = 1024, 256 * 1024, 512 * 1024
"""The base64 characters that are decoded. A PDF's page tree is near one of its ends."""
_MOST_MATCHES = 200
_MOST_INFLATED = 64 * 1024
_PDF_COUNT = re.compile(rb"/Count\s{1,4}(\d{1,5})")
_PDF_PAGE = re.compile(rb"/Type\s{0,4}/Page\b")
_PDF_OBJECT_STREAM = re.compile(rb"/ObjStm.{0,200}?stream\r?\n", re.DOTALL)


@dataclass(slots=True)
class Attachment:
    """A picture, sound or file in a request."""

    kind: str
    """`images`, `audio` or `files`."""
    payload: str = field(repr=False)
    """Base64, a data URL, an address or a file id."""
    detail: str = ""
    digest: str = ""
    """Of the payload."""
    _tokens: int = field(default=0, compare=False, repr=False)

    @property
    def tokens(self) -> int:
        self._tokens = self._tokens or self._estimate()
        return self._tokens

    def _estimate(self) -> int:
        start = self.payload.find(",", 0, 200) + 1 if self.payload.startswith("data:") else 0
        if self.kind == "images" and self.detail == "low":
            return LOW_DETAIL
        if self.kind == "images" and (pixels := _pixels(self.payload, start)):
            most = _FULL_SIZE if self.detail == "original" else _SCALED_DOWN
            return min(max(pixels // PIXELS_A_TOKEN, LOW_DETAIL), most)
        if self.kind == "files" and (pages := _pdf_pages(self.payload, start)):
            return pages * PDF_PAGE
        return UNMEASURED[self.kind]


def _decode(payload: str, start: int, length: int) -> bytes:
    part = payload[start : start + length]
    try:
        return base64.b64decode(part[: len(part) // 4 * 4])
    except ValueError:
        return b""


def _pixels(payload: str, start: int) -> int:
    """Width times height, from a picture's header, or zero. In a JPEG, a camera's metadata may come first."""
    is_jpeg = payload.startswith("/9j/", start)
    for length in (_IMAGE_HEAD, _JPEG_HEAD) if is_jpeg else (_IMAGE_HEAD,):
        # Always a file object: given text or bytes, imagesize would open that path or address.
        width, height = imagesize.get(io.BytesIO(_decode(payload, start, length)), exif_rotation=False)
        if width > 0 and height > 0:
            return int(min(width * height, _FULL_SIZE * PIXELS_A_TOKEN))  # an SVG can claim an infinite size
    return 0


def _pdf_pages(payload: str, start: int) -> int:
    """The count in a PDF's page tree, else the number of pages seen. Zero if this is no PDF, or neither is found."""
    if not payload.startswith("JVBERi", start):  # "%PDF"
        return 0
    tail_at = start + max(_PDF_END, (len(payload) - start - _PDF_END + 3) // 4 * 4)
    data = _decode(payload, start, _PDF_END) + _decode(payload, tail_at, _PDF_END)
    if not (stated := _stated_pages(data)):
        for packed in islice(_PDF_OBJECT_STREAM.finditer(data), _MOST_MATCHES // 4):
            data += _inflate(data[packed.end() : packed.end() + _MOST_INFLATED])
        stated = _stated_pages(data)
    return stated or len(_PDF_PAGE.findall(data))


def _stated_pages(data: bytes) -> int:
    """Bookmarks have a `/Count` too, but only a node of the page tree names pages or kids beside it."""
    pages = 0
    for count in islice(_PDF_COUNT.finditer(data), _MOST_MATCHES * 10):
        before = data[max(count.start() - 100, 0) : count.start()].rpartition(b"<<")[2]
        after = data[count.end() : count.end() + 100].partition(b">>")[0]
        if (
            any(sign in before + after for sign in (b"/Pages", b"/Kids", b"R]", b"R ]"))
            and b"/First" not in before + after
        ):
            pages = max(pages, int(count[1]))
    return pages


def _inflate(packed: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(packed, _MOST_INFLATED)
    except zlib.error:
        return b""
