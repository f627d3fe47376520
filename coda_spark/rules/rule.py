"""A treatment rule that stands alone: it needs nothing from the fit that produced it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coda_spark.arrays import Floats
from coda_spark.cells import Label
from coda_spark.errors import InputError
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, arm_of
from coda_spark.rules.sql import quote_name, tree_sql
from coda_spark.rules.text import tree_text

RECOMMENDED = "recommended"


@dataclass(frozen=True, repr=False)
class Rule:
    """A decision tree over named columns."""

    _treatment: str
    _arms: tuple[Label, ...]
    _features: tuple[Feature, ...]
    _root: Node

    def predict(self, frame: pd.DataFrame) -> NDArray[Any]:
        """The recommended treatment for each row. Columns are found by name."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError("input: predict takes a pandas frame. For a Spark frame, use the model's transform.")
        labels = np.array(self._arms, object if isinstance(self._arms[0], str) else None)
        return labels[arm_of(self._root, self._read(frame))]

    def to_sql(self) -> str:
        """One Spark SQL expression that gives the same labels as `predict`."""
        return tree_sql(self._root, self._features, self._arms, [quote_name(each.column) for each in self._features])

    def _read(self, frame: pd.DataFrame) -> Floats:
        features = np.empty((len(frame), len(self._features)), order="F")
        for place, feature in enumerate(self._features):
            features[:, place] = feature.read(frame)
        return features

    def __repr__(self) -> str:
        return tree_text(self._root, self._features, self._treatment, self._arms)


def named_rule(treatment: str, arms: Sequence[Label], features: Sequence[Feature], root: Node) -> Rule:
    """The rule for a searched tree. It keeps only the features that it tests, so that equal rules compare equal."""
    used: dict[Feature, int] = {}

    def keep(node: Node) -> Node:
        if isinstance(node, Leaf):
            return node
        feature = features[node.feature]
        if math.isinf(node.threshold) and feature.level is not None:
            feature = replace(feature, level="")  # any level would do to tell present from missing
        place = used.setdefault(feature, len(used))
        return replace(node, feature=place, left=keep(node.left), right=keep(node.right))

    kept = keep(root)
    return Rule(treatment, tuple(arms), tuple(used), kept)


def refuse_taken_name(columns: Iterable[object], source: str) -> None:
    for column in columns:
        if str(column).lower() == RECOMMENDED:
            raise InputError(
                f"{source}: there is already a column {column!r}. Rename or drop it, so that it is not lost."
            )
