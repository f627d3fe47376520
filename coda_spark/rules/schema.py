"""What a rule.json may hold, and the rule that it stands for. `stored.py` writes the same keys."""

import math
import string
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    StrictBool,
    StrictStr,
    Tag,
    field_validator,
    model_validator,
)

from coda_spark.cells import Kind, Label
from coda_spark.rules.basis import Factor
from coda_spark.rules.conditions import TESTS, Condition
from coda_spark.rules.exceptions import MOST_EXCEPTIONS, Contraindication, Exceptions
from coda_spark.rules.features import Feature
from coda_spark.rules.linear import MAX_COEFFICIENTS, LinearRule
from coda_spark.rules.nodes import Leaf, Node, Split
from coda_spark.rules.reference import Reference
from coda_spark.rules.rule import Rule
from coda_spark.rules.tree import TreeRule
from coda_spark.schemas.base import Number, Schema, expecting
from coda_spark.schemas.glossary import read_glossary

_MAX_DEPTH, _MAX_SPLITS, _MAX_ARMS = 16, 1023, 100


def _are_distinct(levels: object) -> bool:
    return isinstance(levels, list) and len(set(map(str, levels))) == len(levels)


def _is_hexadecimal(text: object) -> bool:
    return isinstance(text, str) and not text.strip(string.hexdigits + " ")


def _digests(text: str) -> frozenset[int]:
    return frozenset(int(digest, 16) for digest in text.split())


_Levels = Annotated[list[StrictStr], Field(min_length=1), expecting("a list of distinct levels", _are_distinct)]
_Value = Annotated[StrictBool | Number | StrictStr | _Levels | None, expecting("a number, a level or distinct levels")]
Digests = Annotated[Any, PlainValidator(_digests), expecting("hexadecimal text", _is_hexadecimal)]


class _Stored(Schema):
    model_config = ConfigDict(extra="ignore")  # a later release may add keys that change no advice


class _Leaf(_Stored):
    recommend: Any


class _Split(_Stored):
    column: StrictStr
    type: Kind
    left_if: Literal["present", "at_most", "equal", "among"]
    value: _Value = None
    order: _Levels | None = None
    missing: Literal["left", "right"]
    left: "_Node"
    right: "_Node"

    def test(self, *, as_held: bool) -> tuple[Feature, float]:
        """Return the feature, and the threshold up to which its values go left."""
        match self.left_if, self.type, self.value:
            case "present", _, _ if self.missing == "right":
                return Feature(self.column, self.type), math.inf
            case "at_most", "number", float(threshold):
                return Feature(self.column, "number"), threshold
            case "equal", "boolean", False:
                return Feature(self.column, "boolean"), 0.0
            case "equal", "text", str(level):
                return Feature(self.column, "text", (level,)), 0.0
            case "among", "text", list(levels) if not as_held:
                return Feature(self.column, "text", tuple(levels)), len(levels) - 1.0
            case "at_most", "text", str(level) if not as_held and self.order and level in self.order:
                return Feature(self.column, "text", tuple(self.order), ordered=True), float(self.order.index(level))
        raise ValueError(f"the split on {self.column!r} is malformed.")


def _is_split(node: object) -> bool:
    return isinstance(node, dict) and "recommend" not in node


_Node = Annotated[
    Annotated[_Leaf, Tag("leaf")] | Annotated[_Split, Tag("split")],
    Discriminator(lambda node: "split" if _is_split(node) else "leaf"),
]


class _Factor(_Stored):
    column: StrictStr
    type: Kind
    less: Number | None = None
    equals: _Value = Field(default=False, alias="is")  # null stands for "is missing"

    def factor(self, place: int) -> tuple[Feature, Factor]:
        match self.type, self.equals:
            case _, None:
                return Feature(self.column, self.type), Factor(place, missing=True)
            case "number", False if self.less is not None:
                return Feature(self.column, "number"), Factor(place, self.less)
            case "boolean", True:
                return Feature(self.column, "boolean"), Factor(place)
            case "text", str(level):
                return Feature(self.column, "text", (level,)), Factor(place)
        raise ValueError(f"the factor on {self.column!r} is malformed.")


class _Term(_Stored):
    factors: list[_Factor] = Field(max_length=2)
    coefficients: list[Number]


class _Condition(_Stored):
    column: StrictStr
    type: Kind
    test: StrictStr = Field(alias="is")
    value: Annotated[Number | list[StrictStr] | None, expecting("a number or a list of levels")] = None
    or_missing: bool

    def condition(self, seen: frozenset[int] | None) -> Condition:
        feature, is_of_its_type = Feature(self.column, self.type, seen=seen), self.test in TESTS[self.type]
        match self.type, self.value:
            case _ if self.test in ("missing", "present") and not self.or_missing:
                return Condition(feature, self.test)
            case "number", float(value) if is_of_its_type:
                return Condition(feature, self.test, value, self.or_missing)
            case "text", list(levels) if is_of_its_type and levels:
                return Condition(replace(feature, levels=tuple(levels)), self.test, or_missing=self.or_missing)
            case "boolean", _ if is_of_its_type:
                return Condition(feature, self.test, or_missing=self.or_missing)
        raise ValueError(f"a condition on {self.column!r} is malformed.")


class StoredException(_Stored):
    never: Any
    conditions: list[_Condition] = Field(alias="if", min_length=1)
    instead: list[Any] = Field(min_length=1)
    reason: Literal["stated", "never_given", "hardly_given"]
    patients: int = 0

    def contraindication(self, arms: tuple[Label, ...], seen: dict[str, frozenset[int]]) -> Contraindication:
        arm, *instead = order = [_arm(label, arms) for label in (self.never, *self.instead)]
        if sorted(order) != list(range(len(arms))):
            raise ValueError("an exception needs every other arm once in instead.")
        conditions = tuple(each.condition(seen.get(each.column)) for each in self.conditions)
        return Contraindication(arm, conditions, tuple(instead), self.reason, self.patients)


def _arm(label: object, arms: tuple[Any, ...]) -> int:
    if label not in arms:
        raise ValueError("it names a treatment that is not among the arms.")
    return arms.index(label)


class StoredRule(_Stored):
    """A rule.json after its migration. Reading it builds `rule`, so parts that do not fit together are refused too."""

    format_version: int
    as_held: bool
    kind: Literal["tree", "linear"]
    treatment: StrictStr
    arms: tuple[Any, ...] = Field(max_length=_MAX_ARMS)
    tree: _Node | None = None
    terms: list[_Term] | None = Field(default=None, max_length=MAX_COEFFICIENTS)
    exceptions: list[StoredException] = Field(default=[], max_length=MOST_EXCEPTIONS)
    missing_codes: dict[str, _Levels] = Field(default={})
    labels: dict[str, Any] = Field(default={})
    seen: dict[str, Digests] = Field(default={})
    reference: Reference | None = None
    _rule: Rule

    @field_validator("arms")
    @classmethod
    def _of_one_type(cls, arms: tuple[Label, ...]) -> tuple[Label, ...]:
        if {type(arm) for arm in arms} not in ({str}, {int}, {float}, {bool}):
            raise ValueError("one is of the wrong type, as all must be of one.")
        return arms

    @field_validator("tree", mode="before")
    @classmethod
    def _within_limits(cls, tree: Any) -> Any:
        level, depth, splits = [tree], 0, 0
        while level := list(filter(_is_split, level)):
            depth, splits = depth + 1, splits + len(level)
            if depth > _MAX_DEPTH or splits > _MAX_SPLITS:
                raise ValueError(f"it is more than {_MAX_DEPTH} levels deep, or has more than {_MAX_SPLITS:,} splits.")
            level = [split.get(side) for split in level for side in ("left", "right")]
        return tree

    @model_validator(mode="after")
    def _build(self) -> Self:
        base = self._tree() if self.kind == "tree" else self._linear()
        features = tuple(replace(feature, seen=self.seen.get(feature.column)) for feature in base._features)
        rule = replace(base, _features=features, _as_held=self.as_held)._pruned()
        if "exceptions" in self.model_fields_set:  # they decide the format, as they do for a fit
            barred = tuple(each.contraindication(self.arms, self.seen) for each in self.exceptions)
            rule = Exceptions(barred, len(self.arms)).on(rule)
        else:
            rule = replace(rule, _format=self.format_version)
        rule = rule._with_codes({column: tuple(codes) for column, codes in self.missing_codes.items()})
        if (reference := self.reference) and not reference.describes(rule._columns, len(rule._leaf_arms())):
            raise ValueError("its reference describes another rule: remove that key from a rule that you edit.")
        self._rule = replace(rule, _reference=self.reference)._labelled(read_glossary(self.labels))
        return self

    def _tree(self) -> Rule:
        features: list[Feature] = []

        def build(node: _Leaf | _Split) -> Node:
            if isinstance(node, _Leaf):
                return Leaf(_arm(node.recommend, self.arms))
            feature, threshold = node.test(as_held=self.as_held)
            features.append(feature)
            return Split(len(features) - 1, threshold, node.missing == "left", build(node.left), build(node.right))

        if self.tree is None:
            raise ValueError("the key 'tree' is missing.")
        root = build(self.tree)
        return TreeRule(self.treatment, self.arms, tuple(features), root)

    def _linear(self) -> Rule:
        features: list[Feature] = []

        def build(stored: _Factor) -> Factor:
            feature, factor = stored.factor(len(features))
            features.append(feature)
            return factor

        later_arms = range(len(self.arms) - 1)
        if self.terms is None or not later_arms or len(self.terms) * len(later_arms) > MAX_COEFFICIENTS:
            raise ValueError(f"a linear rule needs terms, two arms, and at most {MAX_COEFFICIENTS} coefficients.")
        if any(len(term.coefficients) != len(later_arms) for term in self.terms):
            raise ValueError("a term does not have one number for each arm after the first.")
        terms = tuple(tuple(map(build, term.factors)) for term in self.terms)
        coefficients = tuple(tuple(term.coefficients[arm] for term in self.terms) for arm in later_arms)
        return LinearRule(self.treatment, self.arms, tuple(features), terms, coefficients)
