"""What a command asks of a source and what it gets, whatever the format, and how names are matched."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

from pyspark.sql import DataFrame

from coda_spark.engine.spark_faults import input_faults
from coda_spark.errors import InputError


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str] = ()  # each must be there
    numbers: Collection[str] = ()  # those of them that cannot be anything else
    categories: Collection[str] = ()  # those that stay text
    ids: Collection[str] = ()  # those that stay text, with every digit
    idle: Collection[str] = ()  # those that are only passed through
    others: bool = True  # whether the remaining columns are needed too, to be passed through
    pointed: Collection[str] = ()  # the categories in which 7.0 is known to be a code, and not 7


@dataclass(frozen=True)
class Read:
    frame: DataFrame
    filtered: int  # rows that `where` left out
    origin: Mapping[str, Any] = field(default_factory=dict)  # these two as in `Source`
    notes: Sequence[str] = ()


def where_faults(source: str) -> AbstractContextManager[None]:
    return input_faults(f"{source}: where fails", "Correct the SQL condition, which uses the table's own column names.")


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
