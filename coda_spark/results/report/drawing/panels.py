"""Small plots of rows, two abreast: box plots of a measurement, or bars of the shares of a category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis
from coda_spark.results.report.drawing.canvas import GRID, SMALL, SOFT, WHITE, Canvas
from coda_spark.results.report.drawing.rows import Mark, Row, draw_rows

_GUTTER = 28


@dataclass(frozen=True)
class Panel:
    title: str
    rows: Sequence[Row | str]
    span: Sequence[float]  # what its axis holds
    note: str = ""


@dataclass(frozen=True)
class Panels:
    panels: Sequence[Panel]

    def draw(self, canvas: Canvas) -> None:
        left, right, columns = canvas.left, canvas.right, 1 if canvas.is_narrow else 2
        width, bottoms = (right - left + _GUTTER) / columns, [canvas.y] * columns
        for panel in self.panels:
            column = bottoms.index(min(bottoms))
            canvas.left, canvas.y = left + column * width, bottoms[column]
            canvas.right = canvas.left + width - _GUTTER
            canvas.line([(canvas.left, canvas.y), (canvas.right, canvas.y)], GRID)
            canvas.y += 6
            canvas.paragraph(panel.title, bold=True)
            draw_rows(canvas, panel.rows, panel.span, compact=True)
            canvas.paragraph(panel.note, size=SMALL, colour=SOFT)
            bottoms[column] = canvas.y + 10
        canvas.left, canvas.right, canvas.y = left, right, max(bottoms)


def box_plot(percentiles: Mapping[str, float], colour: str) -> Mark:
    def mark(canvas: Canvas, axis: Axis, y: float) -> None:
        at = {percent: axis.at(value) for percent, value in percentiles.items()}
        canvas.line([(min(at.values()), y), (max(at.values()), y)], colour, 1.5)
        if "25" in at and "75" in at:
            canvas.box(at["25"], y - 6, at["75"] - at["25"], 12, WHITE, stroke=colour, stroke_width=1.2)
        canvas.line([(at["50"], y - 7), (at["50"], y + 7)], colour, 3)

    return mark


def bar(value: float, colour: str) -> Mark:
    return lambda canvas, axis, y: canvas.box(axis.start, y - 5, axis.at(value) - axis.start, 10, colour)
