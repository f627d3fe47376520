"""A source as rows under the job's names, by the reader of either engine."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from coda_spark.cells import Categories, Codebook, position
from coda_spark.engine.interface import Table
from coda_spark.io.readers.columns import Wanted, matched
from coda_spark.io.readers.source_spec import Expression, SourceSpec
from coda_spark.schemas.glossary import Glossary


class Rows(Protocol):
    """An Arrow table or a Spark frame. Names may repeat, so columns are chosen by place."""

    @property
    def names(self) -> list[str]: ...

    def count(self) -> int: ...

    def renamed(self, names: Sequence[str]) -> Rows: ...

    def selected(self, places: Sequence[int]) -> Rows: ...

    def where(self, condition: Expression) -> Rows: ...

    def with_ids(self, places: Collection[int]) -> Rows:
        """Return the rows with ids that are decimals as text, since a double would lose digits."""

    def with_result(self, rule: Expression, visible: Mapping[int, Sequence[str]]) -> Rows:
        """Append a column for an expression of those at the `visible` places, each with the codes that it sees as null.

        Their text is read as a fit reads it.
        """

    def table(self) -> Table: ...


@dataclass(frozen=True)
class Read:
    """A source's rows, with what reading them has shown."""

    rows: Rows
    filtered: int = 0  # rows that `where` left out
    origin: Mapping[str, Any] = field(default_factory=dict)  # these six as in `Source`
    notes: Sequence[str] = ()
    categories: Categories = field(default_factory=dict)
    labels: Glossary = field(default_factory=Glossary)
    codebooks: Mapping[str, Codebook] = field(default_factory=dict)
    outcome_fault: str = ""


def narrowed(rows: Rows, spec: SourceSpec, wanted: Wanted) -> Read:
    """Return the rows that `where` keeps, and the columns that are wanted, spelt as they are asked for."""
    names = matched(rows.names, wanted.names, spec.name)
    needed = wanted.present(names, spec.name)
    places = {name: position(names, name, spec.name) for name in needed}
    rows = rows.renamed(names)
    filtered = 0
    if spec.where is not None:
        before = rows.count()
        rows = rows.where(Expression.where(spec.name, spec.where))
        filtered = before - rows.count()
    rows = rows.with_ids([places[name] for name in wanted.ids])
    return Read(rows if wanted.others else rows.selected([*places.values(), *wanted.lookalikes(names)]), filtered)


class Reader(Protocol):
    """`LocalReader` or `SparkReader`."""

    def read(self, spec: SourceSpec, wanted: Wanted) -> Read:
        """Return the source's rows. Both `wanted` and the result have the source's own names for columns."""


def read(reader: Reader, spec: SourceSpec, wanted: Wanted) -> Read:
    """Return the source's rows. Both `wanted` and the result have the job's names for columns."""
    own = wanted.under({new: old for old, new in spec.rename.items()})
    idle = [name for name in spec.rename if name not in own.names]  # must be there, and is left as it is written
    loaded = reader.read(spec, replace(own, names=list(dict.fromkeys([*own.names, *idle])), idle=idle))
    rows = loaded.rows.renamed([spec.rename.get(name, name) for name in loaded.rows.names])
    for name in wanted.present(rows.names, spec.name):
        position(rows.names, name, spec.name)
    categories = {spec.rename.get(name, name): order for name, order in loaded.categories.items()}
    books = {
        new: loaded.codebooks[old] for old, new in zip(own.names, wanted.names, strict=True) if old in loaded.codebooks
    }
    labels = loaded.labels.renamed(spec.rename)
    return replace(loaded, rows=rows, categories=categories, labels=labels, codebooks=books)
