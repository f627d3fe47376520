"""The first lines of files, as bytes. The driver reads its own files, and Spark any others."""

import bz2
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import unquote

from pyspark.sql import SparkSession

from coda_spark.engine.session import is_connect
from coda_spark.errors import InputError
from coda_spark.paths import literal_path
from coda_spark.readers.csv.encodings import utf16_of

_MAX_BYTES = 2**21
_AT_ONCE = 8
_OPENERS = {".gz": gzip.open, ".bz2": bz2.open}
_OTHER_CODECS = re.compile(r"\.(gz|gzip|bz2|deflate|lz4|snappy|zst|zstd)$", re.IGNORECASE)


def path_of(file: str) -> str:
    """Of a URI that Spark lists."""
    return unquote(re.sub(r"^[^:/]+:(//[^/]*)?", "", file))


def addresses(files: Sequence[str]) -> list[str]:
    return [literal_path(unquote(file)) for file in files]


def heads(spark: SparkSession, source: str, files: Sequence[str], lines: int) -> dict[str, bytes]:
    is_client = is_connect(spark)  # its server has files of its own
    found = {file: _local(source, path_of(file), lines) for file in files if not is_client and _is_local(file)}
    remote = _remote(spark, [file for file in files if file not in found], lines, None)
    # Spark ends a line at any byte that looks like a carriage return, which in UTF-16 may be half a letter.
    wide = _remote(spark, [file for file, head in remote.items() if utf16_of(head)], lines, "\n")
    return found | remote | wide


def _is_local(file: str) -> bool:
    path = path_of(file)
    can_unpack = path.endswith(tuple(_OPENERS)) or not _OTHER_CODECS.search(path)
    return file.startswith("file:") and can_unpack and os.path.isfile(path)


def _local(source: str, path: str, lines: int) -> bytes:
    head = b""
    try:
        with _OPENERS.get(os.path.splitext(path)[1], open)(path, "rb") as file:  # type: ignore[operator]
            while len(head.splitlines()) <= lines and len(head) < _MAX_BYTES and (more := file.read(2**16)):
                head += more
    except (OSError, EOFError, zlib.error) as fault:
        cause = getattr(fault, "strerror", None) or "it is cut off or damaged"
        raise InputError(f"{source}: {path} cannot be read: {cause}. Check it, or copy it again.") from None
    found = head.splitlines(keepends=True)
    is_cut = len(head) >= _MAX_BYTES and len(found) > 1
    return b"".join(found[: min(lines, len(found) - is_cut)])


def _remote(spark: SparkSession, files: Sequence[str], lines: int, line_end: str | None) -> dict[str, bytes]:
    """A query for each file, as only a limit stops Spark early."""

    def head(address: str) -> bytes:
        text = spark.read.text(address, lineSep=line_end)
        rows = text.selectExpr(f"substring(CAST(value AS BINARY), 1, {_MAX_BYTES})").limit(lines).collect()
        return b"\n".join(row[0] for row in rows)

    if not files:
        return {}
    # At this cost no task takes two parts of a file, so the first task starts at its first line.
    with setting(spark, "spark.sql.files.openCostInBytes", "1g"), ThreadPoolExecutor(_AT_ONCE) as pool:
        return dict(zip(files, pool.map(head, addresses(files)), strict=True))


@contextmanager
def setting(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    before = spark.conf.get(key)
    spark.conf.set(key, value)
    try:
        yield
    finally:
        spark.conf.set(key, str(before))
