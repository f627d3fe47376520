"""The columns that a command needs from a source, and how their names are matched."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from unicodedata import normalize

from coda_spark.errors import InputError


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str] = ()  # each must be there
    numbers: Collection[str] = ()  # those of them that cannot be anything else
    categories: Collection[str] = ()  # those that stay text
    ids: Collection[str] = ()  # those that stay text, to the letter
    others: bool = True  # whether the remaining columns are needed too, to be passed through


def folded(name: str) -> str:
    return " ".join(normalize("NFC", name).casefold().split())


def matched(columns: Sequence[str], names: Sequence[str], source: str) -> list[str]:
    """`columns`, with each that differs from one of `names` only in case or spaces spelt as that name."""
    spelt, exact = list(columns), set(names)
    free: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if column not in exact:
            free.setdefault(folded(column), []).append(place)
    for name in sorted(exact.difference(columns)):
        near = free.pop(folded(name), [])
        if len(near) > 1:
            raise InputError(
                f"{source}: the columns {' and '.join(repr(columns[place]) for place in near)} both match {name!r}. "
                "Spell the one that you mean exactly, or choose it with rename."
            )
        if near:
            spelt[near[0]] = name
    return spelt
