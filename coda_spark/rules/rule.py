"""A treatment rule that stands alone: it needs nothing from the fit that produced it."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import Label, label_text
from coda_spark.errors import InputError
from coda_spark.frames import as_pandas
from coda_spark.rules.features import Columns, Feature
from coda_spark.rules.ranges import FLAG
from coda_spark.rules.reference import Reference
from coda_spark.rules.spelling import about_unseen, count_unseen, seen_levels
from coda_spark.rules.sql import SPARK, AsHeldCell, Cell, Tested, Writer
from coda_spark.rules.text import shown
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.migrations.rule import NEWEST_FORMAT, PLAIN_FORMAT
from coda_spark.spark_sql import column_sql

RECOMMENDED = "recommended"


@dataclass(frozen=True, repr=False)
class Rule(ABC):
    """Sorts patients into leaves by named columns, and gives each leaf an arm."""

    _treatment: str
    _arms: tuple[Label, ...]
    _features: tuple[Feature, ...]
    _as_held: bool = field(default=False, kw_only=True)  # whether it reads cells as `as_held.py` does
    _format: int = field(default=PLAIN_FORMAT, kw_only=True)  # that it is saved in, and which decides nothing else
    _codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True, hash=False)  # read as missing
    _glossary: Glossary = field(default_factory=Glossary, kw_only=True, compare=False)  # only for printing
    _reference: Reference | None = field(default=None, kw_only=True, compare=False)

    def predict(self, frame: Any) -> NDArray[Any]:
        """Return the recommended treatment for each row.

        Parameters
        ----------
        frame : pandas or polars frame, or Arrow table
            The patients. Columns are found by name, and only those that the rule tests are needed.

        Returns
        -------
        numpy.ndarray
            For each row, an arm as the training data spelt it.

        Warns
        -----
        UserWarning
            If a tested column has levels that the rule never saw in training.

        Examples
        --------
        >>> import pandas as pd
        >>> from coda_spark.rules.stored import rule_from_json
        >>> tree = {"column": "age", "type": "number", "left_if": "at_most", "value": 65, "missing": "left",
        ...         "left": {"recommend": "saline"}, "right": {"recommend": "albumin"}}
        >>> saved = {"format_version": 2, "kind": "tree", "treatment": "fluid", "arms": ["saline", "albumin"]}
        >>> rule = rule_from_json(saved | {"tree": tree}, "rule.json")  # or model.rule, from a fit
        >>> rule.predict(pd.DataFrame({"age": [40, 80, None]})).tolist()
        ['saline', 'albumin', 'saline']
        """
        local = as_pandas(frame, self._columns)
        if local is None:
            raise InputError("input: predict takes a pandas or polars frame. For a Spark frame, use transform.")
        columns = self._reading(local)
        recommended = self._recommended(self._leaf(columns.read(self._features)))
        known = seen_levels(self._features)
        unseen = {name: count_unseen(columns.level_counts(name), seen) for name, seen in known.items()}
        warn(about_unseen(columns.source, unseen, len(local), self._reference))
        return recommended

    def to_sql(self, dialect: str | None = None) -> str:
        """Return one SQL expression that gives the same arms as `predict`.

        Parameters
        ----------
        dialect : str, default "spark"
            Or "postgres", "mysql", "tsql", "oracle", "snowflake", "bigquery" or "duckdb".

        Returns
        -------
        str
            An expression on the rule's columns, to put in a SELECT. It holds whatever their types are.

        Examples
        --------
        >>> import duckdb
        >>> from coda_spark.rules.stored import rule_from_json
        >>> tree = {"column": "age", "type": "number", "left_if": "at_most", "value": 65, "missing": "left",
        ...         "left": {"recommend": "saline"}, "right": {"recommend": "albumin"}}
        >>> saved = {"format_version": 2, "kind": "tree", "treatment": "fluid", "arms": ["saline", "albumin"]}
        >>> rule = rule_from_json(saved | {"tree": tree}, "rule.json")  # or model.rule, from a fit
        >>> duckdb.sql(f"SELECT {rule.to_sql('duckdb')} FROM (VALUES (40), (80)) AS patients(age)").fetchall()
        [('saline',), ('albumin',)]
        """
        if dialect is None or str(dialect).lower() == "spark":
            return self._arm_sql(list(map(self._named_cell, self._features)))
        from coda_spark.rules.dialects import DialectCell, dialect_named  # sqlglot is slow to import

        writer = dialect_named(dialect)
        cells = [
            DialectCell(
                writer.column(each.column), writer, self._as_held, each.kind == "text", self._codes.get(each.column, ())
            )
            for each in self._features
        ]
        return self._arm_sql(cells, writer)

    def _arm_sql(self, cells: Sequence[Tested], writer: Writer = SPARK) -> str:
        return self._sql(cells, [writer.literal(self._arms[arm]) for arm in self._leaf_arms()], writer)

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(feature.column for feature in self._features))

    def _with_codes(self, codes: Mapping[str, tuple[str, ...]]) -> Rule:
        """Return the rule with the codes for unknown of the columns that it tests."""
        own = {name: codes[name] for name in self._columns if codes.get(name)}
        return replace(self, _codes=own, _format=NEWEST_FORMAT) if own else self

    def _reading(self, frame: pd.DataFrame, source: str = "input") -> Columns:
        return Columns(frame, source, self._codes, is_as_held=self._as_held)

    def _named_cell(self, feature: Feature) -> Cell:
        cell = self._cell(column_sql(feature.column))
        return cell.without(self._codes.get(feature.column, ()), is_number=feature.kind != "text")

    def _labelled(self, glossary: Glossary) -> Rule:
        """Return the rule with those words of the glossary that it prints."""
        known = self._reference.columns if self._reference else {}
        flags = (name for name, column in known.items() if column.range == FLAG)
        return replace(self, _glossary=glossary.only([self._treatment, *self._columns]).with_flags(flags))

    def _arm_name(self, arm: int) -> str:
        return shown(self._glossary.arm(self._treatment, label_text(self._arms[arm])))

    def _recommended(self, leaf: Ints) -> NDArray[Any]:
        labels = np.array(self._arms, object if isinstance(self._arms[0], str) else None)
        return labels[list(self._leaf_arms())][leaf]

    def _cell(self, sql: str) -> Cell:
        return AsHeldCell(sql) if self._as_held else Cell(sql)

    def _arm(self, features: Floats) -> Ints:
        return np.array(self._leaf_arms(), np.int64)[self._leaf(features)]

    @abstractmethod
    def _leaf(self, features: Floats) -> Ints:
        """Return each row's leaf, from rows x `_features`."""

    @abstractmethod
    def _leaf_arms(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _leaf_descriptions(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _sql(self, cells: Sequence[Tested], results: Sequence[str], writer: Writer) -> str:
        """Return the expression, from each feature's column in `cells` and each leaf's SQL in `results`."""

    @abstractmethod
    def _pruned(self) -> Rule:
        """Return the rule with only the features that it uses, so that equal rules compare equal."""


def warn(sentences: Iterable[str]) -> None:
    """Warn of each, at the line that called the public method which calls this."""
    for sentence in sentences:
        warnings.warn(sentence, UserWarning, stacklevel=3)


def refuse_taken_name(columns: Iterable[object], source: str, others: Iterable[str] = ()) -> None:
    for column in columns:
        if str(column).lower() in (RECOMMENDED, *others):
            raise InputError(
                f"{source}: there is already a column {column!r}. Rename or drop it, so that it is not lost."
            )
