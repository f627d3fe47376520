"""Standardised differences before and after weighting, with a row for each covariate."""

from collections.abc import Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis
from coda_spark.results.report.drawing.canvas import BLUE, GREY, Canvas
from coda_spark.results.report.drawing.rows import Row, draw_rows
from coda_spark.schemas.baseline import Imbalance


@dataclass(frozen=True)
class BalancePlot:
    rows: Sequence[tuple[str, Imbalance] | str]  # text is a heading
    limit: float  # where a line is drawn

    def draw(self, canvas: Canvas) -> None:
        canvas.legend([("Before weighting", GREY, "hollow"), ("After weighting", BLUE, "dot")])
        gaps = [row[1] for row in self.rows if not isinstance(row, str)]
        span = [0, 1.5 * self.limit, *(each.before for each in gaps), *(each.after or 0 for each in gaps)]
        rows = [row if isinstance(row, str) else _row(*row) for row in self.rows]
        draw_rows(canvas, rows, span, self.limit, "Standardised difference", ("", "After (before)"), compact=True)


def _row(label: str, gap: Imbalance) -> Row:
    def mark(canvas: Canvas, axis: Axis, y: float) -> None:
        if gap.after is not None:
            canvas.line([(axis.at(gap.before), y), (axis.at(gap.after), y)], GREY)
        canvas.dot(axis.at(gap.before), y, GREY, hollow=True)
        if gap.after is not None:
            canvas.dot(axis.at(gap.after), y, BLUE)

    return Row(label, f"{'none' if gap.after is None else format(gap.after, '.2f')} ({gap.before:.2f})", mark)
