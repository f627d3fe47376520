"""A tree in words, under the raw names of its columns and arms."""

import math
from collections.abc import Sequence

from coda_spark.cells import Label, label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split

FEW_LEVELS = 8  # a longer list is written out only once
_EXAMPLES = 3


def tree_text(node: Split, features: Sequence[Feature], treatment: str, arms: Sequence[Label]) -> str:
    lines = []
    for condition, side in zip(_conditions(node, features[node.feature]), (node.left, node.right), strict=True):
        if isinstance(side, Leaf):
            lines.append(f"if {condition}: {shown(treatment)} = {arms[side.arm]!r}")
        else:
            lines.append(f"if {condition}:")
            lines += ["    " + line for line in tree_text(side, features, treatment, arms).split("\n")]
    return "\n".join(lines)


def leaf_descriptions(node: Node, features: Sequence[Feature]) -> tuple[str, ...]:
    """For each leaf from left to right, the conditions that lead to it."""
    return tuple("patients where " + " and ".join(path) if path else "all patients" for path in _paths(node, features))


def _paths(node: Node, features: Sequence[Feature]) -> list[list[str]]:
    if isinstance(node, Leaf):
        return [[]]
    sides = zip(_conditions(node, features[node.feature], brief=True), (node.left, node.right), strict=True)
    return [[condition, *rest] for condition, side in sides for rest in _paths(side, features)]


def _conditions(split: Split, feature: Feature, *, brief: bool = False) -> tuple[str, str]:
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
    if split.missing_left:
        return f"{name} {left} (or missing)", f"{name} {right}"
    return f"{name} {left}", f"{name} {right} (or missing)"


def level_tests(levels: Sequence[str], *, brief: bool = False) -> tuple[str, str]:
    """That a category is among these levels, and that it is not."""
    if len(levels) == 1:
        return f"is {levels[0]!r}", f"is not {levels[0]!r}"
    if len(levels) <= FEW_LEVELS:
        return f"is {_either(levels)}", f"is none of {', '.join(map(repr, levels))}"
    some = f"{len(levels):,} levels ({', '.join(map(repr, levels[:_EXAMPLES]))}, ...)"
    return f"is one of {some}" if brief else f"is {_either(levels)}", f"is none of {some}"


def _either(levels: Sequence[str]) -> str:
    *earlier, last = map(repr, levels)
    return f"{', '.join(earlier)} or {last}"


def shown(name: str) -> str:
    return name if name.isprintable() else repr(name)
