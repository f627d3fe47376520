"""A rule to and from its JSON, and its fingerprint. `schema.py` says what that JSON may hold."""

import hashlib
import json
import math
from pathlib import Path

from coda_spark.rules.basis import Factor
from coda_spark.rules.exceptions import RuleWithExceptions, base_of
from coda_spark.rules.features import Feature
from coda_spark.rules.linear import LinearRule
from coda_spark.rules.nodes import Leaf, Node
from coda_spark.rules.rule import Rule
from coda_spark.rules.schema import StoredRule
from coda_spark.rules.spelling import seen_levels
from coda_spark.rules.tree import TreeRule
from coda_spark.schemas.json_files import Json, read_json
from coda_spark.schemas.migrations.rule import migrate


def rule_to_json(rule: Rule) -> Json:
    base = base_of(rule)
    kind, body = ("tree", _write_tree(base)) if isinstance(base, TreeRule) else ("linear", _write_terms(base))
    if isinstance(rule, RuleWithExceptions):
        body = {"exceptions": [each.to_json(rule._arms) for each in rule._exceptions.contraindications]} | body
    header = {"format_version": rule._format, "kind": kind, "treatment": rule._treatment, "arms": list(rule._arms)}
    seen = {column: write_digests(digests) for column, digests in seen_levels(rule._features).items()}
    codes = {column: list(each) for column, each in rule._codes.items()}
    optional = {
        "missing_codes": codes,
        "labels": rule._glossary.to_json(),
        "seen": seen,
        "reference": rule._reference and rule._reference.to_json(),
    }
    return header | body | {key: held for key, held in optional.items() if held}


def fingerprint(rule: Rule) -> str:
    """Return 16 hexadecimal digits that stand for all that decides a recommendation, and for nothing else."""
    decisive = {key: held for key, held in rule_to_json(rule).items() if key not in ("labels", "seen", "reference")}
    for exception in decisive.get("exceptions", ()):
        exception.pop("patients", None)
    return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()[:16]


def write_digests(digests: frozenset[int]) -> str:
    return " ".join(f"{digest:06x}" for digest in sorted(digests))


def _write_tree(rule: TreeRule) -> Json:
    def write(node: Node) -> Json:
        if isinstance(node, Leaf):
            return {"recommend": rule._arms[node.arm]}
        feature = rule._features[node.feature]
        return {
            "column": feature.column,
            "type": feature.kind,
            **_write_test(feature, node.threshold),
            "missing": "left" if node.missing_left else "right",
            "left": write(node.left),
            "right": write(node.right),
        }

    return {"tree": write(rule._root)}


def _write_test(feature: Feature, threshold: float) -> Json:
    if math.isinf(threshold):
        return {"left_if": "present"}
    if feature.kind == "number":
        return {"left_if": "at_most", "value": threshold}
    if feature.kind == "boolean":
        return {"left_if": "equal", "value": False}
    if feature.ordered:
        return {"left_if": "at_most", "value": feature.levels[int(threshold)], "order": list(feature.levels)}
    if len(feature.levels) == 1:
        return {"left_if": "equal", "value": feature.levels[0]}
    return {"left_if": "among", "value": list(feature.levels)}


def _write_terms(rule: Rule) -> Json:
    assert isinstance(rule, LinearRule)

    def write(factor: Factor) -> Json:
        feature = rule._features[factor.feature]
        column: Json = {"column": feature.column, "type": feature.kind}
        if factor.missing:
            return column | {"is": None}
        if feature.kind == "number":
            return column | {"less": factor.centre}
        return column | {"is": True if feature.kind == "boolean" else feature.levels[0]}

    rows = zip(rule._terms, zip(*rule._coefficients, strict=True), strict=True)
    return {"terms": [{"factors": list(map(write, term)), "coefficients": list(row)} for term, row in rows]}


def rule_from_json(stored: Json, origin: str) -> Rule:
    """Return the rule that the JSON of any format stands for. `origin` names its file, for a message."""
    return StoredRule.read(migrate(stored, origin), f"{origin} is not a rule", "Use a rule.json that fit wrote.")._rule


def read_rule(path: Path) -> Rule:
    return rule_from_json(read_json(path), str(path))
