"""A forest plot: a row for each estimate, with its interval drawn and in figures."""

from collections.abc import Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis
from coda_spark.results.report.drawing.canvas import BLUE, Canvas
from coda_spark.results.report.drawing.rows import Row, draw_rows
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval
from coda_spark.schemas.estimates import Value


@dataclass(frozen=True)
class Estimate:
    label: str
    value: Value | None  # None if there is none to show
    colour: str = BLUE
    count: str = ""  # its patients, already masked
    absent: str = "withheld (too few patients)"  # stands in place of a value that is None


@dataclass(frozen=True)
class Forest:
    """A row that is text is a heading for those below it."""

    rows: Sequence[Estimate | str]
    reference: float | None = None  # where a line is drawn. At 0, the estimates are signed
    decimals: int | None = None  # by default, from the standard errors
    axis_title: str = ""
    count_title: str = ""  # the headings of the two columns of figures
    value_title: str = ""

    def draw(self, canvas: Canvas) -> None:
        values = [row.value for row in self.rows if isinstance(row, Estimate) and row.value]
        decimals = decimals_for(value.se for value in values) if self.decimals is None else self.decimals
        rows = [row if isinstance(row, str) else self._row(row, decimals) for row in self.rows]
        span = [mark for value in values for mark in (value.low, value.estimate, value.high)]
        draw_rows(canvas, rows, span, self.reference, self.axis_title, (self.count_title, self.value_title))

    def _row(self, row: Estimate, decimals: int) -> Row:
        if not (value := row.value):
            return Row(row.label, row.absent, count=row.count)

        def mark(canvas: Canvas, axis: Axis, y: float) -> None:
            canvas.line([(axis.at(value.low), y), (axis.at(value.high), y)], row.colour, 2)
            canvas.box(axis.at(value.estimate) - 4.5, y - 4.5, 9, 9, row.colour)

        figures = "{} ({})".format(*estimate_and_interval(value, decimals, signed=self.reference == 0))
        return Row(row.label, figures, mark, row.count)
