"""The clinician's words for columns and their values, as the setting `labels` and the JSON files spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictStr

from coda_spark.errors import InputError
from coda_spark.schemas.base import Schema
from coda_spark.schemas.setting_types import as_label

TRUTHS = {"false": "0", "true": "1"}  # the values of a boolean covariate are named as numbers
_REMEDY = (
    "Names of arms or levels go in values, with a value that holds a dot in quotes: "
    '{ name = "aspirin", values = { 0 = "placebo", "0.5" = "half dose" } }.'
)
_ANSWERS = ("true", "false", "yes", "no")
_NO_QUESTION = re.compile("sex|gender", re.IGNORECASE)  # coded 0 and 1, and yet neither a no nor a yes


@dataclass(frozen=True)
class Entry:
    """The words for one column. None is not stated, and empty text sets aside what a file says."""

    name: str | None = None
    unit: str | None = None
    values: Mapping[str, str] = field(default_factory=dict)  # by the value as text; of the treatment, the arms

    def over(self, other: Entry) -> Entry:
        name = other.name if self.name is None else self.name
        unit = other.unit if self.unit is None else self.unit
        return Entry(name, unit, {**other.values, **self.values})

    def to_json(self) -> dict[str, Any]:
        stored = {"name": self.name, "unit": self.unit, "values": dict(self.values) or None}
        return {key: held for key, held in stored.items() if held is not None}


@dataclass(frozen=True)
class Glossary:
    """Whatever has no entry keeps its raw name."""

    entries: Mapping[str, Entry] = field(default_factory=dict)
    flags: frozenset[str] = frozenset()  # the columns that hold only 0 and 1. The data tell this, so it is not stored

    def __getitem__(self, column: str) -> Entry:
        return self.entries.get(column, Entry())

    def name(self, column: str) -> str:
        return self[column].name or column

    def measure(self, column: str) -> str:
        """Such as "weight in kg"."""
        unit = self[column].unit
        return f"{self.name(column)} in {unit}" if unit else self.name(column)

    def amount(self, column: str, number: str) -> str:
        """Such as "70 kg"."""
        unit = self[column].unit or ""
        return f"{number} {unit}" if unit not in ("", "%") else number + unit

    def value(self, column: str, text: str) -> str:
        named = self[column].values or self._answers(column)
        return named.get(text) or named.get(TRUTHS.get(text, text)) or text

    def answers(self, column: str, threshold: float) -> tuple[str, str] | None:
        """The words for a flag's 0 and its 1, if the threshold parts them."""
        is_parted = column in self.flags and 0 <= threshold < 1
        return (self.value(column, "0"), self.value(column, "1")) if is_parted else None

    def _answers(self, column: str) -> dict[str, str]:
        return {"0": "no", "1": "yes"} if column in self.flags and not _NO_QUESTION.fullmatch(self.name(column)) else {}

    def with_flags(self, columns: Iterable[str]) -> Glossary:
        return replace(self, flags=self.flags.union(columns))

    def arm(self, treatment: str, text: str) -> str:
        """An arm such as 1 or "yes" means nothing without its column."""
        name = self.value(treatment, text)
        is_word = any(map(str.isalpha, name)) if len(name) > 2 else len(name) == 2 and name.isalpha() and name.isupper()
        return name if is_word and name.lower() not in _ANSWERS else f"{self.name(treatment)} = {name}"

    def sides(self, column: str, threshold: float) -> tuple[list[str], list[str]] | None:
        """The names of a numeric column's values up to a threshold, and above it. None unless each side has one."""
        named = self._numbers(column)
        low = [name for number, name in named if number <= threshold]
        high = [name for number, name in named if number > threshold]
        return (low, high) if low and high else None

    def indicated(self, column: str, centre: float) -> str | None:
        """The name of the value at which a column less its centre is 1, if at its only other value that is 0."""
        named = self._numbers(column)
        if not named and column in self.flags and centre == 0:
            return self.value(column, "1")
        return named[1][1] if [number - centre for number, _ in named] == [0, 1] else None

    def _numbers(self, column: str) -> list[tuple[float, str]]:
        try:
            return sorted((float(value), name) for value, name in self[column].values.items())
        except ValueError:  # the levels of a category
            return []

    def over(self, other: Glossary) -> Glossary:
        return Glossary({column: self[column].over(other[column]) for column in {**other.entries, **self.entries}})

    def only(self, columns: Iterable[str]) -> Glossary:
        return replace(self, entries={column: self.entries[column] for column in columns if column in self.entries})

    def renamed(self, names: Mapping[str, str]) -> Glossary:
        """A column that takes another's name does not take its label."""
        kept = {column: entry for column, entry in self.entries.items() if column not in (*names, *names.values())}
        return Glossary(kept | {new: self.entries[old] for old, new in names.items() if old in self.entries})

    def to_json(self) -> dict[str, Any]:
        return {column: entry.to_json() for column, entry in self.entries.items()}


def one_line(text: str) -> str:
    return " ".join(text.split())


_Line = Annotated[StrictStr, AfterValidator(one_line)]


class _StatedEntry(Schema):
    name: _Line | None = None
    unit: _Line | None = None
    values: dict[Annotated[Any, AfterValidator(as_label)], _Line] = Field(default_factory=dict)


def read_glossary(given: object) -> Glossary:
    """Return the glossary of a table in which each column has a name, or a table of name, unit and values."""
    if not isinstance(given, Mapping) or not all(isinstance(column, str) for column in given):
        raise InputError(
            "The setting 'labels' is not a table of columns and their names. "
            'Write it as { bun = { name = "blood urea nitrogen", unit = "mg/dL" } }.'
        )
    entries = {}
    for column, words in given.items():
        table = {"name": words} if isinstance(words, str) else words
        entries[column] = Entry(**dict(_StatedEntry.read(table, f"labels, column {column!r}", _REMEDY)))
    return Glossary(entries)
