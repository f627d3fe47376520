"""The sections of the report, in their order, and the tables and figures that they hold."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import TypeVar

from coda_spark.results.report.average_effects import average_effects
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.responders import responders
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.subgroups import gains_by_group, subgroups

Exhibit = TypeVar("Exhibit", bound=Table | Figure)

SECTIONS: list[Callable[[ResultView], Section | None]] = [
    # How well the rule does
    gains_by_group,
    average_effects,
    subgroups,
    responders,
    # The patients
]


def sections(view: ResultView) -> list[Section]:
    return list(filter(None, (build(view) for build in SECTIONS)))


def exhibits(built: Iterable[Section], kind: type[Exhibit]) -> dict[str, Exhibit]:
    """Return the tables, or the figures, by name."""
    parts = chain.from_iterable([*section.parts, *section.unshown] for section in built)
    return {part.name: part for part in parts if isinstance(part, kind)}
