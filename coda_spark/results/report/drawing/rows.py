"""The layout of any plot that has a row for each label: marks on one axis, and figures that say what they show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis
from coda_spark.results.report.drawing.canvas import INK, LINE, SMALL, SOFT, Canvas, width_of, wrapped

_GAP, _INDENT, _PAD = 18, 10, 4


@dataclass(frozen=True)
class Row:
    label: str
    figures: str
    mark: Callable[[Canvas, Axis, float], None] | None = None  # draws at the given height
    count: str = ""


def draw_rows(
    canvas: Canvas,
    rows: Sequence[Row | str],
    span: Sequence[float],
    reference: float | None = None,
    axis_title: str = "",
    titles: tuple[str, str] = ("", ""),
) -> None:
    """Draw the rows on an axis that holds the span. Text is a heading, and `titles` head the counts and figures."""
    entries = [row for row in rows if isinstance(row, Row)]
    left = canvas.left + (_INDENT if len(entries) < len(rows) else 0)
    figures = max(map(width_of, [titles[1], *(row.figures for row in entries)]))
    figures = min(figures, (0.6 if canvas.is_narrow else 0.3) * canvas.width)
    counts = max((width_of(row.count) for row in entries if row.count), default=0)
    counts = counts and max(counts, width_of(titles[0], SMALL)) + _GAP
    if canvas.is_narrow:  # there is no room for columns, so each mark goes under its label and figures
        labels, start, end = canvas.right - left - figures - _GAP / 2, canvas.left + _GAP, canvas.right - _GAP
    else:
        labels = min(max([150, *(width_of(row.label) + 1 for row in entries)]), 0.36 * canvas.width - counts / 2)
        start, end = left + labels + counts + _GAP, canvas.right - figures - _GAP
    axis = Axis.around([*span, *([] if reference is None else [reference])], start, end)

    def rule(top: float) -> None:
        axis.grid(canvas, top, canvas.y)
        if reference is not None:
            canvas.line([(axis.at(reference), top), (axis.at(reference), canvas.y)], INK, behind=True)

    if counts and not canvas.is_narrow:
        canvas.text(start - _GAP, canvas.y, titles[0], anchor="end", size=SMALL, colour=SOFT)
    heading = wrapped(titles[1], figures, SMALL) or ([" "] if counts and titles[0] else [])
    canvas.y += canvas.text(canvas.right, canvas.y, heading, anchor="end", size=SMALL, colour=SOFT)
    top = canvas.y
    for row in rows:
        if isinstance(row, str):
            room = canvas.right - canvas.left if canvas.is_narrow else start - _GAP / 2
            canvas.y += 6 + canvas.text(canvas.left, canvas.y + 6, wrapped(row, room, bold=True), bold=True)
            continue
        label = f"{row.label} (n\xa0=\xa0{row.count})" if canvas.is_narrow and row.count else row.label
        names, numbers = wrapped(label, labels), wrapped(row.figures, figures + 1)
        height = LINE * max(len(names), len(numbers), 1)
        middle = canvas.y + _PAD + height / 2
        canvas.text(left, middle - LINE * len(names) / 2, names)
        if not canvas.is_narrow:
            canvas.text(start - _GAP, middle - LINE / 2, row.count, anchor="end", colour=SOFT)
        colour = INK if row.mark else SOFT
        canvas.text(canvas.right, middle - LINE * len(numbers) / 2, numbers, anchor="end", colour=colour)
        canvas.y += height + (_PAD if canvas.is_narrow else 2 * _PAD)
        if row.mark and canvas.is_narrow:
            canvas.y += 20
            rule(canvas.y - 20)
            middle = canvas.y - 10
        if row.mark:
            row.mark(canvas, axis, middle)
    if span:
        if not canvas.is_narrow:
            rule(top)
        axis.draw_below(canvas, axis_title)
