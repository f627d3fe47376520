"""Levels that a rule never saw in training, which may be known ones spelt otherwise.

A rule keeps a digest of each level that it saw, because the name of a rare level is a patient's value.
"""

import zlib
from collections.abc import Iterable, Mapping

from coda_spark.rules.features import Feature

DIGESTS = 2**24
UNSEEN = "a level that the rule never saw in training"


def digest(level: str) -> int:
    """Spark has the same checksum, and so can count without Python."""
    return zlib.crc32(level.encode(errors="replace")) % DIGESTS


def seen_levels(features: Iterable[Feature]) -> dict[str, frozenset[int]]:
    """For each column whose levels are tested, if the rule knows them."""
    return {each.column: each.seen for each in features if each.levels and each.seen is not None}


def unchecked_levels(features: Iterable[Feature]) -> list[tuple[str, str]]:
    """Each column and level that is tested by a rule that does not know what it saw, as in format 1."""
    tested = ((each.column, level) for each in features if each.seen is None for level in each.levels if level)
    return list(dict.fromkeys(tested))


def count_unseen(level_counts: Mapping[str, int], seen: frozenset[int]) -> int:
    return sum(rows for level, rows in level_counts.items() if digest(level) not in seen)


def about_unseen(source: str, unseen: Mapping[str, int], rows: int) -> list[str]:
    """`unseen` counts rows for each column."""
    return [
        f"{source}: in {count:,} of {rows:,} rows, {column!r} has {UNSEEN}. If that is a known level spelt otherwise, "
        "those rows may get the wrong treatment: spell it as the training data did."
        for column, count in unseen.items()
        if count
    ]


def about_absent(absent: Iterable[tuple[str, str]]) -> list[str]:
    return [
        f"No row has {column!r} equal to {level!r}, which the rule tests. Check its spelling."
        for column, level in absent
    ]
