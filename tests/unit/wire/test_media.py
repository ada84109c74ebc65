"""The estimate for pictures and PDFs, on headers built as the formats' specifications describe them."""

import base64
import random
import struct
import zlib

import pytest

from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.wire import read
from litellm_context_relay.wire.media import LOW_DETAIL, PDF_PAGE, UNMEASURED, Attachment

PADDING = bytes(100)


def png(width, height):
    return b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">II", width, height) + PADDING


def jpeg(width, height, metadata=20):
    """Its metadata holds a thumbnail's header, which must not be taken for the picture's."""
    thumbnail = (b"\xff\xc0" + struct.pack(">HBHH", 17, 8, 16, 16)).ljust(metadata, b"\0")
    frame = b"\xff\xc2" + struct.pack(">HBHH", 17, 8, height, width)
    return b"\xff\xd8\xff\xe1" + struct.pack(">H", metadata + 2) + thumbnail + frame + PADDING


def webp(kind, header):
    return b"RIFF\0\0\0\0WEBP" + kind + bytes(4) + header + PADDING


def pdf(*objects, filler=0):
    return b"%PDF-1.7\n" + random.Random(0).randbytes(filler) + b"\nendobj\n".join(objects) + b"\n%%EOF"


def tokens(kind, data, detail="", prefix=""):
    return Attachment(kind, prefix + base64.b64encode(data).decode(), detail).tokens


PICTURES = {
    "png": png(900, 500),
    "gif": b"GIF89a" + struct.pack("<HH", 900, 500) + PADDING,
    "jpeg": jpeg(900, 500),
    "jpeg from a camera": jpeg(900, 500, metadata=60_000),
    "webp": webp(b"VP8 ", b"\0\0\0\x9d\x01\x2a" + struct.pack("<HH", 900, 500)),
    "lossless webp": webp(b"VP8L", b"\x2f" + struct.pack("<I", 899 | 499 << 14)),
    "extended webp": webp(b"VP8X", bytes(4) + (899).to_bytes(3, "little") + (499).to_bytes(3, "little")),
}
TREE = b"<< /Type /Pages /Kids [3 0 R 4 0 R] /Count 12 >>"
PDFS = {
    "a page tree": pdf(b"<</Count 5/Kids[1 0 R]/Type/Pages>>", TREE),
    "a tree at the end of a large file": pdf(TREE, filler=3_000_001),
    "bookmarks": pdf(TREE, b"<< /Type /Outlines /First 7 0 R /Count 300 >>"),
    "a compressed tree": pdf(b"<< /Type /ObjStm /Filter /FlateDecode >>\nstream\n" + zlib.compress(TREE * 3)),
    "pages alone": pdf(*[b"<< /Type /Page >>"] * 12),
}


@pytest.mark.parametrize("prefix", ["", "data:image/png;base64,"])
@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_counts_by_its_pixels(name, prefix):
    assert tokens("images", PICTURES[name], prefix=prefix) == 600


def test_a_pictures_count_follows_its_detail_and_is_bounded():
    huge = png(8000, 8000)
    assert [tokens("images", huge, detail) for detail in ("low", "high", "original")] == [LOW_DETAIL, 1600, 4000]
    assert tokens("images", png(8, 8)) == LOW_DETAIL
    assert tokens("images", b'<svg width="%b" height="5"/>' % (b"9" * 320)) == 1600


@pytest.mark.parametrize("name", PDFS)
def test_a_pdf_counts_by_its_pages(name):
    assert tokens("files", PDFS[name], prefix="data:application/pdf;base64,") == 12 * PDF_PAGE


@pytest.mark.parametrize("kind", UNMEASURED)
@pytest.mark.parametrize("payload", ["https://example.com/a.png", "file-abc", "", "data:,", "é" * 2000, "JVBERi!"])
def test_what_cannot_be_measured_gets_a_flat_count(kind, payload):
    assert Attachment(kind, payload).tokens == UNMEASURED[kind]


def test_damaged_files_never_raise():
    rng = random.Random(1)
    for kind, samples in (("images", PICTURES), ("files", PDFS)):
        for data in (sample[:2000] for sample in samples.values() for _ in range(200)):
            damaged = bytearray(data[: rng.randrange(1, len(data) + 1)])
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
            assert tokens(kind, bytes(damaged)) > 0


@pytest.mark.parametrize(
    ("api", "block"),
    [
        ("chat", {"type": "image_url", "image_url": {"url": "https://example.com/a.png", "detail": "low"}}),
        ("responses", {"type": "input_image", "image_url": "https://example.com/a.png", "detail": "low"}),
        ("messages", {"type": "image", "source": {"type": "base64", "data": base64.b64encode(png(8, 8)).decode()}}),
    ],
)
def test_a_request_counts_small_pictures_as_small(api, block):
    history = [{"role": "user", "content": [block] * 10}]
    assert 10 * LOW_DETAIL < read(api, {"input": history, "messages": history}).total(load_tokens()) < 11 * LOW_DETAIL
