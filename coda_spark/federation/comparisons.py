"""A `Criterion` as a message states it: lists of plain comparisons, and never code."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, FiniteFloat, StrictBool, model_validator

from coda_spark.cells import Kind
from coda_spark.data.criterion import MOST_CLAUSES, Criterion
from coda_spark.federation.fields import Part, require
from coda_spark.rules.conditions import TESTS, Condition
from coda_spark.rules.features import Feature

_MOST_COMPARISONS = 500  # in one clause


class Comparison(Part):
    """As `Condition.to_json` has it. A key that is not known might change who is eligible, so it is refused."""

    model_config = Part.model_config | {"extra": "forbid"}

    column: str
    kind: Kind = Field(alias="type")
    test: str = Field(alias="is")
    value: FiniteFloat | tuple[str, ...] | None = None
    or_missing: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_of_gaps = self.test in ("missing", "present")
        require(is_of_gaps or self.test in TESTS[self.kind], "it is no test of such a column")
        needed = type(None) if is_of_gaps else {"number": float, "text": tuple, "boolean": type(None)}[self.kind]
        require(isinstance(self.value, needed) and self.value != (), "its value does not suit its test")
        return self

    @property
    def condition(self) -> Condition:
        feature = Feature(self.column, self.kind, self.value if isinstance(self.value, tuple) else ())
        return Condition(feature, self.test, self.value if isinstance(self.value, float) else 0.0, self.or_missing)


_Clause = Annotated[tuple[Comparison, ...], Field(min_length=1, max_length=_MOST_COMPARISONS)]
Clauses = Annotated[tuple[_Clause, ...], Field(max_length=MOST_CLAUSES)]  # of which any may hold


def stored_clauses(criterion: Criterion | None) -> Clauses:
    clauses = criterion.clauses if criterion else ()
    return tuple(tuple(Comparison.parse(each.to_json()) for each in clause) for clause in clauses)


def criterion_of(clauses: Clauses) -> Criterion:
    return Criterion(tuple(tuple(each.condition for each in clause) for clause in clauses))


def applies_to(clauses: Clauses, kinds: Mapping[str, Kind]) -> bool:
    """Return whether each comparison is of one of these columns, and takes it as text only if it is."""
    comparisons = (each for clause in clauses for each in clause)
    return all(each.column in kinds and (each.kind == "text") == (kinds[each.column] == "text") for each in comparisons)
