"""The sections of the report, in their order, and the tables and figures that they hold."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from coda_spark.results.report.average_effects import average_effects
from coda_spark.results.report.covariates import covariates_section
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.methods import methods_section
from coda_spark.results.report.network import network_section
from coda_spark.results.report.overlap import overlap_section
from coda_spark.results.report.patients import patients_section
from coda_spark.results.report.provenance import settings_section
from coda_spark.results.report.responders import responders
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.samples import attrition_section, recording_section
from coda_spark.results.report.search import search_section
from coda_spark.results.report.sensitivity import sensitivity_section
from coda_spark.results.report.sources import sources_section
from coda_spark.results.report.subgroups import gains_by_group, subgroups
from coda_spark.results.report.tree import rule_section
from coda_spark.results.report.value_sections import (
    against_section,
    assumptions_section,
    limits_section,
    values_section,
)

Exhibit = TypeVar("Exhibit", bound=Table | Figure)
Held = TypeVar("Held")

SECTIONS: list[Callable[[ResultView], Section | None]] = [
    # What to do, and what it gains
    rule_section,
    values_section,
    against_section,
    limits_section,
    gains_by_group,
    network_section,
    # What the treatments do, and for whom
    average_effects,
    responders,
    subgroups,
    # How far to trust it
    search_section,
    sensitivity_section,
    assumptions_section,
    # The data
    patients_section,
    overlap_section,
    recording_section,
    attrition_section,
    sources_section,
    covariates_section,
    # For a paper, and for an audit
    methods_section,
    settings_section,
]


class ByName(dict[str, Held]):
    """A dict whose `KeyError` says which names there are, since they depend on the result."""

    def __missing__(self, name: str) -> Held:
        raise KeyError(f"This result has no {name!r}. It has: {', '.join(self)}.")


def sections(view: ResultView) -> list[Section]:
    return list(filter(None, (build(view) for build in SECTIONS)))


def exhibits(built: Iterable[Section], kind: type[Exhibit]) -> dict[str, Exhibit]:
    """Return the tables, or the figures, by name."""
    return {each.name: each for section in built for each in section.exhibits() if isinstance(each, kind)}
