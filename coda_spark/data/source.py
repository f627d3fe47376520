"""A user's table, and the columns that a fit takes from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from coda_spark.cells import Kind, Storage, position, refuse_storage
from coda_spark.engine.local import LocalTable
from coda_spark.engine.table import Table, is_spark_frame
from coda_spark.errors import InputError
from coda_spark.settings import Settings

PRIMARY = "primary"
MAX_COVARIATES, MAX_INTERMEDIATES, MAX_AUXILIARY = 1000, 100, 100
_JOIN = "Join those that are alike into one."


@dataclass(frozen=True)
class Source:
    name: str
    table: Table
    recode: Mapping[str, str] = field(default_factory=dict)  # its treatment labels to the primary's
    filtered: int = 0  # rows that the job file's `where` left out
    given: int | None = None  # the place of a column that holds the recommendations of a rule to evaluate
    origin: Mapping[str, Any] = field(default_factory=dict)  # where a command read it, and what it detected
    notes: Sequence[str] = ()  # warnings from reading it


def refuse_oversized(covariates: int, intermediates: int, auxiliary: int = 0) -> None:
    _refuse_above(MAX_COVARIATES, covariates, "covariates", "Keep those that bear on the outcome.")
    _refuse_above(MAX_INTERMEDIATES, intermediates, "intermediates", "Keep the most telling ones.")
    _refuse_above(MAX_AUXILIARY, auxiliary, "auxiliary sources", _JOIN)


def _refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")


def sources_of(primary: object, auxiliary: object) -> list[Source]:
    """The primary comes first."""
    named = {} if auxiliary is None else auxiliary if isinstance(auxiliary, Mapping) else {"auxiliary": auxiliary}
    _refuse_above(MAX_AUXILIARY, len(named), "auxiliary sources", _JOIN)
    for name in named:
        if not isinstance(name, str) or name == PRIMARY:
            raise InputError(f"An auxiliary source is named {name!r}. Name each with text other than {PRIMARY!r}.")
    return [Source(name, _table(name, frame)) for name, frame in {PRIMARY: primary, **named}.items()]


def _table(name: str, frame: object) -> Table:
    if isinstance(frame, pd.DataFrame):
        return LocalTable(frame)
    if is_spark_frame(frame):
        from coda_spark.engine.spark import SparkTable

        return SparkTable(frame)  # type: ignore[arg-type]
    raise InputError(
        f"{name}: a {type(frame).__name__} cannot be used. Pass a pandas or Spark frame, "
        "and several auxiliary ones as {name: frame}."
    )


@dataclass(frozen=True)
class Layout:
    """The columns under inner names: x0, x1, ... for covariates, m0, m1, ... for intermediates, then a, y and id."""

    names: dict[str, str]  # inner name to the user's
    kinds: dict[str, Kind]  # of the covariates, the intermediates and the outcome
    storage: dict[str, Storage]  # in the primary, which decides how every source is read
    categorical: frozenset[str]  # declared, so not second-guessed

    @staticmethod
    def of(settings: Settings, primary: Table, *, borrowing: bool) -> Layout:
        refuse_oversized(len(settings.covariates), len(settings.intermediates))
        names = {f"x{place}": name for place, name in enumerate(settings.covariates)}
        names |= {f"m{place}": name for place, name in enumerate(settings.intermediates if borrowing else ())}
        measured = [*names, "y"]
        names |= {"y": settings.outcome, "a": settings.treatment} | ({} if settings.id is None else {"id": settings.id})
        places = {inner: position(primary.columns, name, PRIMARY) for inner, name in names.items()}
        storage = {inner: primary.storage(place) for inner, place in places.items()}
        categorical = {inner for inner in names if inner[0] == "x" and names[inner] in settings.categorical}
        if isinstance(primary, LocalTable):
            dtypes = primary.frame.dtypes
            categorical |= {x for x in names if x[0] == "x" and isinstance(dtypes.iloc[places[x]], pd.CategoricalDtype)}

        def kind(inner: str) -> Kind:
            if inner[0] == "x" and storage[inner] == "boolean":
                return "boolean"
            return "text" if inner in categorical or (inner[0] == "x" and storage[inner] == "text") else "number"

        return Layout(names, {inner: kind(inner) for inner in measured}, storage, frozenset(categorical))

    @property
    def covariates(self) -> list[str]:
        return [inner for inner in self.names if inner[0] == "x"]

    @property
    def intermediates(self) -> list[str]:
        return [inner for inner in self.names if inner[0] == "m"]

    def select(self, source: Source) -> Table:
        numbers: dict[str, int] = {}
        labels = {} if source.given is None else {"given": source.given}
        for inner, name in self.names.items():
            if inner != "y" or source.name == PRIMARY:
                place = position(source.table.columns, name, source.name)
                refuse_storage(source.name, name, source.table.storage(place))
                (labels if self.kinds.get(inner, "text") == "text" else numbers)[inner] = place
        return source.table.select(numbers, labels)
