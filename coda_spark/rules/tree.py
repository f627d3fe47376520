"""A decision tree over named columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coda_spark.arrays import Floats, Ints
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, leaf_arms, leaf_of
from coda_spark.rules.rule import Rule
from coda_spark.rules.sql import tree_sql
from coda_spark.rules.text import leaf_descriptions, tree_text


@dataclass(frozen=True, repr=False)
class TreeRule(Rule):
    _root: Node

    def _leaf(self, features: Floats) -> Ints:
        return leaf_of(self._root, features)

    def _leaf_arms(self) -> tuple[int, ...]:
        return tuple(leaf_arms(self._root))

    def _leaf_descriptions(self) -> tuple[str, ...]:
        return leaf_descriptions(self._root, self._features)

    def _sql(self, cells: Sequence[str]) -> str:
        return tree_sql(self._root, self._features, self._arms, cells)

    def _pruned(self) -> TreeRule:
        used: dict[Feature, int] = {}

        def keep(node: Node) -> Node:
            if isinstance(node, Leaf):
                return node
            feature = self._features[node.feature]
            if math.isinf(node.threshold) and feature.level is not None:
                feature = replace(feature, level="")  # any level would do to tell present from missing
            place = used.setdefault(feature, len(used))
            return replace(node, feature=place, left=keep(node.left), right=keep(node.right))

        kept = keep(self._root)
        return replace(self, _features=tuple(used), _root=kept)

    def __repr__(self) -> str:
        return tree_text(self._root, self._features, self._treatment, self._arms)
