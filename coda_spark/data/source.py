"""A user's table as a source of a fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from coda_spark.cells import Categories, Codebook, categories_of
from coda_spark.data.limits import refuse_oversized
from coda_spark.engine.in_process import LocalTable
from coda_spark.engine.interface import Table
from coda_spark.errors import InputError
from coda_spark.frames import ACCEPTED, as_pandas, as_spark, is_pandas_on_spark, type_named
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.settings import PRIMARY


@dataclass(frozen=True)
class Selection:
    """How a job chose a source's rows before they reached the fit."""

    where: str | None = None  # it and the conditions are SQL, on the source's own names for columns
    rename: Mapping[str, str] = field(default_factory=dict)
    conditions: Sequence[str] = ()  # those criteria of its study that the columns can state
    steps: Sequence[str] = ()  # all of them, in words
    study: str | None = None


@dataclass(frozen=True)
class Source:
    """A table under its name, with what its reader knows of it."""

    name: str
    table: Table
    recode: Mapping[str, str] = field(default_factory=dict)  # its treatment labels to the primary's
    filtered: int = 0  # rows that the job file's `where` left out
    given: Mapping[str, int] = field(default_factory=dict)  # by a SQL rule's role, the place of its result
    origin: Mapping[str, Any] = field(default_factory=dict)  # where a command read it, and what it detected
    notes: Sequence[str] = ()  # warnings from reading it
    categories: Categories = field(default_factory=dict)
    labels: Glossary = field(default_factory=Glossary)  # those that its files bring
    codebooks: Mapping[str, Codebook] = field(default_factory=dict)  # its files' value labels, by column
    selection: Selection = field(default_factory=Selection, kw_only=True)
    outcome_fault: str = ""  # why an auxiliary source's outcome cannot be used, if its reader knows
    is_site: bool = False  # whether it was split from a table of sites, whose stated propensities then hold for it
    mixes_sites: bool = False  # whether it holds several, and so reads their column

    def as_held(self, column: str, stated: Sequence[str]) -> tuple[str, ...]:
        """Return values that a setting states, each once, spelt as this source holds them: as labels or codes."""
        book = self.codebooks.get(column)
        return tuple(stated if book is None else dict.fromkeys(map(book.as_held, stated)))


def sources_of(primary: object, auxiliary: object, wanted: Collection[str] | None = None) -> list[Source]:
    """Return a source for each frame, the primary first. Only the `wanted` columns need be read."""
    return [source_of(name, frame, wanted) for name, frame in {PRIMARY: primary, **by_name(auxiliary)}.items()]


def by_name(auxiliary: object) -> Mapping[str, Any]:
    named = {} if auxiliary is None else auxiliary if isinstance(auxiliary, Mapping) else {"auxiliary": auxiliary}
    refuse_oversized(auxiliary=len(named))
    for name in named:
        if not isinstance(name, str) or name == PRIMARY:
            raise InputError(f"An auxiliary source is named {name!r}. Name each with text other than {PRIMARY!r}.")
    return named


def source_of(name: str, frame: Any, wanted: Collection[str] | None) -> Source:
    if (local := as_pandas(frame, wanted)) is not None:
        return Source(name, LocalTable(local), categories=categories_of(local))
    if (distributed := as_spark(frame)) is not None:
        from coda_spark.engine.spark_table import SparkTable

        return Source(
            name, SparkTable(distributed), categories=categories_of(frame) if is_pandas_on_spark(frame) else {}
        )
    raise InputError(
        f"{name}: {type_named(frame)} cannot be used. Pass {ACCEPTED}, "
        "and several auxiliary ones as {name: frame}. The treatment and the outcome are columns of the primary."
    )
