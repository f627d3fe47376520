"""The first lines of files, as bytes. The driver reads its own files, and Spark any others."""

import bz2
import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

from pyspark.sql import Observation, SparkSession
from pyspark.sql import functions as F

from coda_spark.engine.csv_encodings import utf16_of
from coda_spark.engine.files import literal_path
from coda_spark.errors import InputError

_MAX_BYTES = 2**21
_OPENERS = {".gz": gzip.open, ".bz2": bz2.open}
_OTHER_CODECS = re.compile(r"\.(gz|gzip|bz2|deflate|lz4|snappy|zst|zstd)$", re.IGNORECASE)


def path_of(file: str) -> str:
    """Of a URI that Spark lists."""
    return unquote(re.sub(r"^[^:/]+:(//[^/]*)?", "", file))


def addresses(files: Sequence[str]) -> list[str]:
    return [literal_path(unquote(file)) for file in files]


def heads(spark: SparkSession, source: str, files: Sequence[str], lines: int) -> dict[str, bytes]:
    is_client = ".connect." in type(spark).__module__  # its server has files of its own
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
    if not files:
        return {}
    text = spark.read.text(addresses(files), lineSep=line_end)
    line = F.substring(F.col("value").cast("binary"), 1, _MAX_BYTES).alias("line")
    if len(files) == 1:
        with setting(spark, "spark.sql.files.openCostInBytes", "1g"):
            return {files[0]: b"\n".join(row.line for row in text.select(line).limit(lines).collect())}
    # A limit stops each task early, and an observation sees what all of them read until then. With a task for each
    # file, that is every head for the price of one query.
    seen, firsts = Observation(), F.when(F.col("file_block_start") == 0, F.struct("file_path", "line"))
    rows = text.select(line, "_metadata.file_path", "_metadata.file_block_start")
    with setting(spark, "spark.sql.files.openCostInBytes", "1g"):
        rows.observe(seen, F.collect_list(firsts).alias("lines")).limit(lines).count()
    by_path: dict[str, list[bytes]] = {path_of(file): [] for file in files}
    for file, content in seen.get["lines"]:
        by_path[path_of(file)].append(content)
    return {file: b"\n".join(by_path[path_of(file)]) for file in files}


@contextmanager
def setting(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    before = spark.conf.get(key)
    spark.conf.set(key, value)
    try:
        yield
    finally:
        spark.conf.set(key, str(before))
