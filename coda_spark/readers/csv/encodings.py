"""Bytes to text, alike in Python for a header and in SQL for the cells.

Spark replaces bad UTF-8 unseen, and knows few code pages. So it reads any file but UTF-16 as Latin-1, which keeps each
byte, and the cells are decoded afterwards. Unless an encoding is stated, a cell that is not UTF-8 is Windows-1252.
"""

import codecs
from functools import cache

from coda_spark.spark_sql import literal

FALLBACK = "windows-1252"
_UTF8 = literal(
    r"\A(?:[\x00-\x7F]|[\xC2-\xDF][\x80-\xBF]|(?!\xE0[\x80-\x9F]|\xED[\xA0-\xBF])[\xE0-\xEF][\x80-\xBF]{2}"
    r"|(?!\xF0[\x80-\x8F]|\xF4[\x90-\xBF])[\xF0-\xF4][\x80-\xBF]{3})*+\z"
)
_SPACES = literal(" \u00a0\u202f")


def utf16_of(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16le" if head.startswith(codecs.BOM_UTF16_LE) else "utf-16be"
    even, odd = head[0:1000:2].count(0), head[1:1000:2].count(0)
    if max(even, odd) * 5 > len(head[:1000]):
        return "utf-16le" if odd > even else "utf-16be"
    return None


def encoding_of(head: bytes, stated: str | None) -> str | None:
    """What the file itself marks wins, as a folder may mix encodings. None leaves the choice to each cell."""
    if wide := utf16_of(head):
        return wide
    if stated and head.startswith(codecs.BOM_UTF8):
        return "utf-8"
    return "utf-16le" if stated == "utf-16" else stated


def is_wide(encoding: str | None) -> bool:
    return encoding in ("utf-16le", "utf-16be")


def carrier(encoding: str | None) -> str:
    """The encoding that the parser is given."""
    return str(encoding).upper() if is_wide(encoding) else "ISO-8859-1"


def is_utf8(raw: str) -> bool:
    content = raw.encode("latin-1")
    return content.decode(errors="ignore").encode() == content


def decoded(raw: str, encoding: str | None) -> str:
    if is_wide(encoding):
        return raw
    if encoding == "utf-8" or (encoding is None and is_utf8(raw)):
        return raw.encode("latin-1").decode(errors="replace")
    return raw.translate(str.maketrans(*_code_page(encoding or FALLBACK)))


def decoded_sql(raw: str, encoding: str | None) -> str:
    """Also without the spaces around it, and with one kind of line end within."""
    utf8 = f"CAST(encode({raw}, 'ISO-8859-1') AS STRING)"
    if is_wide(encoding):
        text = raw
    elif encoding == "utf-8":
        text = utf8
    else:
        text = f"translate({raw}, {', '.join(map(literal, _code_page(encoding or FALLBACK)))})"
        text = text if encoding else f"IF({raw} RLIKE {_UTF8}, {utf8}, {text})"
    return f"replace(IF({_is_ascii(raw)}, trim({raw}), btrim({text}, {_SPACES})), '\\r\\n', '\\n')"


def not_utf8_sql(raw: str) -> str:
    return f"NOT ({_is_ascii(raw)} OR {raw} RLIKE {_UTF8})"


def _is_ascii(raw: str) -> str:
    return f"octet_length({raw}) = length({raw})"


@cache
def _code_page(encoding: str) -> tuple[str, str]:
    """The Latin-1 characters that stand for others in this code page, and those others."""
    pairs = {chr(byte): bytes([byte]).decode(encoding, "ignore") for byte in range(128, 256)}
    differing = {raw: letter for raw, letter in pairs.items() if letter not in ("", raw)}
    return "".join(differing), "".join(differing.values())
