"""The sections of the report, filled into its template."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from coda_spark.results.report.covariates import covariates
from coda_spark.results.report.drawing.canvas import showable
from coda_spark.results.report.numbers import listed, plain
from coda_spark.results.report.provenance import provenance
from coda_spark.results.report.redacting import redacted, without_group_size
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.samples import flow, overlap, recording
from coda_spark.results.report.search import firmness, levels, screened, searched_on
from coda_spark.results.report.sections import sections
from coda_spark.results.report.sensitivity import sensitivity_tables
from coda_spark.results.report.sources import sources
from coda_spark.results.report.tree import tree
from coda_spark.results.report.values import assumptions, comparison, limits, values
from coda_spark.results.report.wording import rule_sentences, score_tables
from coda_spark.schemas.result import Result

if TYPE_CHECKING:
    from jinja2 import Environment

_LONG_WORD = 16


def render(result: Result) -> str:
    """Return the result as one HTML page that needs no script, and no other file."""
    view = ResultView(result)
    return filled(
        "page.html",
        view=view,
        result=result,
        sections=sections(view),
        settings=view.settings,
        sentences=[without_group_size(view, sentence) for sentence in rule_sentences(view)],
        values=values(view),
        assumptions=assumptions(view),
        limits=limits(view),
        against=view.fit and view.fit.against and comparison(view, view.fit.against),
        sensitivity_tables=sensitivity_tables(view),
        recording=recording(view),
        warnings=redacted(view, result.warnings),
        findings=redacted(view, result.findings),
        tree=tree(view),
        scores=score_tables(view),
        searched_on=searched_on(view),
        screened=screened(view),
        levels=levels(view),
        firmness=firmness(view),
        sources=sources(view),
        overlaps=[overlap(view, source) for source in result.counts],
        covariates=covariates(view),
        flows=[flow(view, source) for source in result.counts],
        provenance=provenance(view),
    )


def filled(template: str, **content: object) -> str:
    """Return the template, filled in, with any character that cannot be shown safely spelt as an escape."""
    return showable(_environment().get_template(template).render(**content))


@functools.cache
def _environment() -> Environment:
    import jinja2  # here, because executors import the package and draw nothing

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("coda_spark.results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(breakable=_breakable, listed=listed, plain=plain)
    environment.tests["kind"] = lambda part, name: type(part).__name__ == name
    return environment


def _breakable(text: str) -> str:
    """Lets a long name wrap at its underscores, where a browser would cut it anywhere."""
    from markupsafe import Markup

    return Markup("_<wbr>").join(text.split("_")) if max(map(len, text.split()), default=0) > _LONG_WORD else text
