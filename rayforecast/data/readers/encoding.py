"""Text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from dataclasses import replace

from charset_normalizer import from_bytes

from rayforecast.data.readers.parts import RowPlace
from rayforecast.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
# Western words have an accent here and there. Other scripts, read as Western, are nothing but accents.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\W\d_][¡-¨ª-¬¯±³¶\xb8¹¼-¿†‡\u02c6‰ƒ¥£][^\W\d_]|[^\x00-\x7f]{5}")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from the zero bytes that pad ASCII."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = head[0:1000:2].count(0), head[1:1000:2].count(0)
    if max(even, odd) > len(head[:1000]) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def to_utf8(block: bytes, stated: str | None, place: RowPlace) -> tuple[bytes, list[str]]:
    """The block, and a warning if its code page was guessed. `place` is its first row."""
    if block.isascii():
        return block, []
    try:
        block.decode()
        return block, []
    except UnicodeDecodeError as error:
        offset = error.start
    try:
        if stated:
            return block.decode(stated).encode(), []
    except UnicodeDecodeError as error:
        raise _refusal(block, error.start, place, f"is not {stated}. Correct data.format.encoding") from None
    nearby = block[max(offset - 50_000, 0) : offset + 50_000].split(b"\n")
    lines = [line for line in nearby if not line.isascii()]
    if _is_partly_utf8(lines):
        complaint = "is not UTF-8, though other text in the file is. Save the file in one encoding"
        raise _refusal(block, offset, place, complaint)
    sample = b"\n".join(lines)
    with suppress(UnicodeDecodeError):
        if not _NOT_WESTERN.search(sample.decode(_WESTERN)):
            warning = (
                f"{place.address} is not UTF-8, and is read as Windows-1252: "
                f"{_around(block, offset).decode(_WESTERN)!r}. If that looks wrong, set data.format.encoding."
            )
            return block.decode(_WESTERN).encode(), [warning]
    best = from_bytes(sample).best()
    likely = f" (it may be {best.encoding})" if best else ""
    raise _refusal(block, offset, place, f"is in an unknown encoding. Set data.format.encoding{likely}")


def _is_partly_utf8(lines: list[bytes]) -> bool:
    """Text in a code page is valid UTF-8 only here and there, by chance."""
    texts = [line.decode(errors="replace") for line in lines]
    sound = sum("\ufffd" not in text for text in texts)
    beyond_ascii = [character for text in texts for character in text if not character.isascii()]
    return sound * 10 > len(texts) or beyond_ascii.count("\ufffd") * 3 <= len(beyond_ascii)


def _around(block: bytes, offset: int) -> bytes:
    start = max(block.rfind(b"\n", 0, offset) + 1, offset - 30)
    return block[start : offset + 30].splitlines()[0]


def _refusal(block: bytes, offset: int, place: RowPlace, complaint: str) -> DataError:
    row = replace(place, row=place.row + block.count(b"\n", 0, offset))
    return DataError(f"{row}: {_around(block, offset).decode(errors='replace')!r} {complaint}.")
