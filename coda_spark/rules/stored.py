"""A rule as versioned JSON."""

import json
import math
from pathlib import Path
from typing import Any

from coda_spark.errors import InputError
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split
from coda_spark.rules.rule import Rule, named_rule

RULE_FORMAT = 1
_MAX_DEPTH = 16
Json = dict[str, Any]


def rule_to_json(rule: Rule) -> Json:
    def write(node: Node) -> Json:
        if isinstance(node, Leaf):
            return {"recommend": rule._arms[node.arm]}
        feature = rule._features[node.feature]
        test: Json
        if math.isinf(node.threshold):
            test = {"left_if": "present"}
        elif feature.kind == "number":
            test = {"left_if": "at_most", "value": node.threshold}
        else:
            test = {"left_if": "equal", "value": False if feature.level is None else feature.level}
        return {
            "column": feature.column,
            "type": feature.kind,
            **test,
            "missing": "left" if node.missing_left else "right",
            "left": write(node.left),
            "right": write(node.right),
        }

    header = {"format_version": RULE_FORMAT, "kind": "tree", "treatment": rule._treatment, "arms": list(rule._arms)}
    return {**header, "tree": write(rule._root)}


def rule_from_json(stored: Json, origin: str) -> Rule:
    check_version(stored, RULE_FORMAT, origin)
    features: list[Feature] = []

    def read(node: Json, depth: int) -> Node:
        if "recommend" in node:
            _require(node["recommend"] in arms, "a leaf recommends a treatment that is not among the arms")
            return Leaf(arms.index(node["recommend"]))
        _require(depth < _MAX_DEPTH, f"the tree is more than {_MAX_DEPTH} levels deep")
        feature, threshold = _read_test(node)
        features.append(feature)
        place = len(features) - 1
        left, right = read(node["left"], depth + 1), read(node["right"], depth + 1)
        return Split(place, threshold, node["missing"] == "left", left, right)

    try:
        _require(stored["kind"] == "tree", "kind is not 'tree'")
        arms = stored["arms"]
        alike = isinstance(arms, list) and {type(arm) for arm in arms} in ({str}, {int}, {float}, {bool})
        _require(alike and isinstance(stored["treatment"], str), "treatment or arms is of the wrong type")
        return named_rule(stored["treatment"], arms, features, read(stored["tree"], 0))
    except (KeyError, TypeError, ValueError, OverflowError) as fault:
        cause = f"{fault} is missing" if isinstance(fault, KeyError) else fault
        raise InputError(f"{origin} is not a rule ({cause}). Use a rule.json that fit wrote.") from None


def _read_test(node: Json) -> tuple[Feature, float]:
    column, kind, test, value = node["column"], node["type"], node["left_if"], node.get("value")
    _require(isinstance(column, str) and node["missing"] in ("left", "right"), "a split's column or missing is wrong")
    if test == "present" and kind in ("number", "boolean", "text") and node["missing"] == "right":
        return Feature(column, kind, "" if kind == "text" else None), math.inf
    if (test, kind) == ("at_most", "number") and type(node["value"]) in (int, float) and math.isfinite(node["value"]):
        return Feature(column, kind), float(node["value"])
    if (test, kind) == ("equal", "boolean") and value is False:
        return Feature(column, kind), 0.0
    _require((test, kind) == ("equal", "text") and isinstance(value, str), f"the split on {column!r} is malformed")
    return Feature(column, kind, value), 0.0


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def check_version(stored: Json, newest: int, origin: str) -> None:
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{origin} has no valid format_version. Use a file that coda-spark wrote.")
    if version > newest:
        raise InputError(f"{origin} has format version {version}, and this release reads {newest}. Upgrade coda-spark.")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as fault:
        raise InputError(f"{path} cannot be read ({fault.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as fault:
        raise InputError(f"{path} is not JSON ({fault}). Use a file that coda-spark wrote.") from None


def read_rule(path: Path) -> Rule:
    return rule_from_json(read_json(path), str(path))
