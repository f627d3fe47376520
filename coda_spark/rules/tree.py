"""A decision tree over named columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from textwrap import indent
from typing import Self

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split, leaf_arms, leaf_of
from coda_spark.rules.rule import Rule
from coda_spark.rules.sql import Tested, Writer, goes_left
from coda_spark.rules.text import level_tests, shown
from coda_spark.schemas.glossary import Glossary


@dataclass(frozen=True, repr=False)
class TreeRule(Rule):
    _root: Node

    def _leaf(self, features: Floats) -> Ints:
        return leaf_of(self._root, features)

    def _leaf_arms(self) -> tuple[int, ...]:
        return tuple(leaf_arms(self._root))

    def _leaf_descriptions(self) -> tuple[str, ...]:
        pruned = self._pruned()
        paths = pruned._paths(pruned._root)
        return tuple("patients where " + " and ".join(path) if path else "all patients" for path in paths)

    def _paths(self, node: Node) -> list[list[str]]:
        """Return, for each leaf from left to right, the conditions that lead to it."""
        if isinstance(node, Leaf):
            return [[]]
        sides = zip(_conditions(node, self._features[node.feature], brief=True), (node.left, node.right), strict=True)
        return [[condition, *rest] for condition, side in sides for rest in self._paths(side)]

    def _sql(self, cells: Sequence[Tested], results: Sequence[str], writer: Writer) -> str:
        unwritten = iter(results)

        def case(node: Node, margin: str) -> str:
            if isinstance(node, Leaf):
                return next(unwritten)
            test = goes_left(cells[node.feature], self._features[node.feature], node.threshold, node.missing_left)
            left, right = case(node.left, margin + "  "), case(node.right, margin + "  ")
            return f"CASE WHEN {test}\n{margin}THEN {left}\n{margin}ELSE {right} END"

        return case(self._root, "  ")

    def _pruned(self) -> Self:
        used: dict[Feature, int] = {}

        def keep(node: Node) -> Node:
            if isinstance(node, Leaf):
                return node
            feature, threshold = _own_test(node, self._features[node.feature])
            place = used.setdefault(feature, len(used))
            return Split(place, threshold, node.missing_left, keep(node.left), keep(node.right))

        kept = keep(self._root)
        return replace(self, _features=tuple(used), _root=kept)

    def __repr__(self) -> str:
        if isinstance(self._root, Leaf):
            return f"Give everyone {self._arm_name(self._root.arm)}."
        return self._text(self._root)

    def _text(self, split: Split) -> str:
        """Return the branches in the glossary's words, or under the raw names if the rule has no labels."""
        feature, in_words, lines = self._features[split.feature], bool(self._glossary.entries), []
        is_flag = feature.kind == "number" and self._glossary.answers(feature.column, split.threshold)
        conditions = _worded(split, feature, self._glossary) if in_words or is_flag else _conditions(split, feature)
        for condition, side in zip(conditions, (split.left, split.right), strict=True):
            if isinstance(side, Split):
                lines += [f"{'If' if in_words else 'if'} {condition}:", indent(self._text(side), "    ")]
            elif in_words:
                lines.append(f"Give {self._arm_name(side.arm)} if {condition}.")
            else:
                lines.append(f"if {condition}: {shown(self._treatment)} = {self._arms[side.arm]!r}")
        return "\n".join(lines)


def _own_test(split: Split, feature: Feature) -> tuple[Feature, float]:
    """Return the same test as a threshold, on a feature that names no level but those that it needs."""
    if feature.kind != "text":
        return feature, split.threshold
    if math.isinf(split.threshold):
        return Feature(feature.column, "text"), math.inf
    if split.members is None:
        return feature, float(math.floor(split.threshold))
    members = sorted(feature.levels[code] for code in split.members)
    return replace(feature, levels=tuple(members)), len(members) - 1.0


def _conditions(split: Split, feature: Feature, *, brief: bool = False) -> tuple[str, str]:
    """Return the condition of each side under the raw name of its column: "bun > 30"."""
    name = shown(feature.column)
    if math.isinf(split.threshold):
        return f"{name} is present", f"{name} is missing"
    if feature.kind == "number":
        left, right = f"<= {label_text(split.threshold)}", f"> {label_text(split.threshold)}"
    elif feature.kind == "boolean":
        left, right = "is false", "is true"
    elif feature.ordered:
        highest = feature.levels[int(split.threshold)]
        left, right = f"<= {highest!r}", f"> {highest!r}"
    else:
        left, right = level_tests(feature.levels, brief=brief)
    return _with_missing(split, name, left, right)


def _worded(split: Split, feature: Feature, glossary: Glossary) -> tuple[str, str]:
    """Return the condition of each side in the glossary's words: "blood urea nitrogen is above 30 mg/dL"."""
    column, name = feature.column, shown(glossary.name(feature.column))
    if math.isinf(split.threshold):
        return f"{name} is recorded", f"{name} is missing"
    if feature.ordered:
        highest = glossary.value(column, feature.levels[int(split.threshold)])
        left, right = f"is {highest!r} or lower", f"is above {highest!r}"
    elif feature.kind == "text":
        left, right = level_tests([glossary.value(column, level) for level in feature.levels])
    elif sides := glossary.sides(column, split.threshold):
        left, right = level_tests(sides[0])[0], level_tests(sides[1])[0]
    elif feature.kind == "boolean":
        left, right = "is false", "is true"
    elif answers := glossary.answers(column, split.threshold):
        left, right = f"is {answers[0]}", f"is {answers[1]}"
    else:
        amount = shown(glossary.amount(column, label_text(split.threshold)))
        left, right = f"is at most {amount}", f"is above {amount}"
    return _with_missing(split, name, left, right)


def _with_missing(split: Split, name: str, left: str, right: str) -> tuple[str, str]:
    if split.missing_left:
        return f"{name} {left} (or missing)", f"{name} {right}"
    return f"{name} {left}", f"{name} {right} (or missing)"
