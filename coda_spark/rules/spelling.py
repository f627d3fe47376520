"""Levels that a rule never saw in training, which may be known ones spelt otherwise.

A rule keeps a digest of each common level. It keeps nothing of a rare one, which is a patient's value.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence

from coda_spark.rules.features import Feature
from coda_spark.rules.reference import Reference, Shift

DIGESTS = 2**24
UNSEEN = "a level that the rule never saw in training"
SEPARATORS = " _"  # between the words of a level
_EASILY_MISSED = 2  # patients: training may well have met no one of a level that is so rare
_SURE = 16  # a deviance


def digest(level: str) -> int:
    """Return a checksum of the level. Spark has the same one, and so can count without Python."""
    return zlib.crc32(level.encode(errors="replace")) % DIGESTS


def folded(level: str) -> str:
    """Return what is left of a level however its capitals and spaces are written."""
    return level.lower().translate(dict.fromkeys(map(ord, SEPARATORS)))


def seen_levels(features: Sequence[Feature]) -> dict[str, frozenset[int]]:
    """Return the digests of each tested column's known levels, which include any that the rule names."""
    seen = {each.column: each.seen for each in features if each.levels and each.seen is not None}
    for each in features:
        if each.column in seen:
            seen[each.column] |= {digest(level) for level in each.levels if level}
    return seen


def unchecked_levels(features: Iterable[Feature]) -> list[tuple[str, str]]:
    """Return each column and level that is tested by a rule which kept no digests of the levels that it saw."""
    tested = ((each.column, level) for each in features if each.seen is None for level in each.levels if level)
    return list(dict.fromkeys(tested))


def count_unseen(level_counts: Mapping[str, int], seen: frozenset[int]) -> int:
    return sum(rows for level, rows in level_counts.items() if digest(level) not in seen)


def about_unseen(
    source: str, unseen: Mapping[str, int], rows: int, reference: Reference | None = None, gives: str = "advice"
) -> list[str]:
    """Return a warning for each column with more `unseen` rows than the rare levels of `reference` explain."""
    return [
        f"{source}: in {count:,} of {rows:,} rows, {column!r} has {UNSEEN}, or saw too seldom to keep. If that is a "
        f"known level spelt otherwise, those rows may get the wrong {gives}: spell it as the training data did."
        for column, count in unseen.items()
        if count and not (reference and _is_expected(reference, column, count, rows))
    ]


def _is_expected(reference: Reference, column: str, unseen: int, rows: int) -> bool:
    shift = Shift(unseen / rows, rows, reference.columns[column].rare, reference.patients)
    if not shift.then:
        return unseen * reference.patients <= _EASILY_MISSED * rows
    return shift.now < shift.then or shift.deviance < _SURE


def about_absent(absent: Iterable[tuple[str, str]]) -> list[str]:
    return [
        f"No row has {column!r} equal to {level!r}, which the rule tests. Check its spelling."
        for column, level in absent
    ]
