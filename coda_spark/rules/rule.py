"""A treatment rule that stands alone: it needs nothing from the fit that produced it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import Label
from coda_spark.errors import InputError
from coda_spark.rules.features import Feature
from coda_spark.spark_sql import quote_name

RECOMMENDED = "recommended"


@dataclass(frozen=True, repr=False)
class Rule(ABC):
    """Sorts patients into leaves by named columns, and gives each leaf an arm."""

    _treatment: str
    _arms: tuple[Label, ...]
    _features: tuple[Feature, ...]

    def predict(self, frame: pd.DataFrame) -> NDArray[Any]:
        """The recommended treatment for each row. Columns are found by name."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError("input: predict takes a pandas frame. For a Spark frame, use the model's transform.")
        labels = np.array(self._arms, object if isinstance(self._arms[0], str) else None)
        return labels[self._arm(self._read(frame))]

    def to_sql(self) -> str:
        """One Spark SQL expression that gives the same labels as `predict`."""
        return self._sql([quote_name(each.column) for each in self._features])

    def _read(self, frame: pd.DataFrame) -> Floats:
        features = np.empty((len(frame), len(self._features)), order="F")
        for place, feature in enumerate(self._features):
            features[:, place] = feature.read(frame)
        return features

    def _arm(self, features: Floats) -> Ints:
        return np.array(self._leaf_arms(), np.int64)[self._leaf(features)]

    @abstractmethod
    def _leaf(self, features: Floats) -> Ints: ...

    @abstractmethod
    def _leaf_arms(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _leaf_descriptions(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _sql(self, cells: Sequence[str]) -> str:
        """`cells` holds the SQL that reads each feature's column."""

    @abstractmethod
    def _pruned(self) -> Rule:
        """With only the features that it uses, so that equal rules compare equal."""


def refuse_taken_name(columns: Iterable[object], source: str) -> None:
    for column in columns:
        if str(column).lower() == RECOMMENDED:
            raise InputError(
                f"{source}: there is already a column {column!r}. Rename or drop it, so that it is not lost."
            )
