"""The sections of the report, filled into its template."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from coda_spark.results.report.drawing.canvas import showable
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.numbers import listed, plain
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.sections import exhibits, sections
from coda_spark.results.report.summary import summary
from coda_spark.schemas.result import Result

if TYPE_CHECKING:
    from jinja2 import Environment

_LONG_WORD = 16


def render(result: Result, built: Sequence[Section] | None = None) -> str:
    """Return the result as one HTML page that needs no script, and no other file. `built` are its sections."""
    view = ResultView(result)
    return filled("page.html", view=view, summary=summary(view), sections=built or sections(view))


def notebook_cell(result: Result, built: Sequence[Section]) -> str:
    """Return the first screen as a fragment whose every style is inline, so that it restyles nothing around it."""
    view, figures, tables = ResultView(result), exhibits(built, Figure), exhibits(built, Table)
    return filled("notebook.html", view=view, summary=summary(view), figures=figures, tables=tables)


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
    """Lets a long name wrap at its underscores and slashes, where a browser would cut it anywhere."""
    from markupsafe import Markup

    return (
        Markup("<wbr>").join(re.split("(?<=[_/])", text))
        if max(map(len, text.split()), default=0) > _LONG_WORD
        else text
    )
