"""The layout of any plot that has a row for each label: marks on one axis, and figures that say what they show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis
from coda_spark.results.report.drawing.canvas import INK, LINE, SIZE, SMALL, SOFT, WIDE, Canvas, width_of, wrapped

_GAP, _INDENT = 18, 10
Mark = Callable[[Canvas, Axis, float], None]  # draws at the given height


@dataclass(frozen=True)
class Row:
    label: str
    figures: str
    mark: Mark | None = None
    count: str = ""


def draw_rows(
    canvas: Canvas,
    rows: Sequence[Row | str],
    span: Sequence[float],
    reference: float | None = None,
    axis_title: str = "",
    titles: tuple[str, str] = ("", ""),
    *,
    compact: bool = False,
) -> None:
    """Draw the rows on an axis that holds the span. Text is a heading, and `titles` head the counts and figures."""
    entries, room = [row for row in rows if isinstance(row, Row)], canvas.right - canvas.left
    size, pad, gap = (SMALL, 1.5, _GAP / 2) if compact else (SIZE, 4, _GAP)
    left = canvas.left + (_INDENT if len(entries) < len(rows) else 0)
    figures = max([width_of(titles[1], SMALL), *(width_of(row.figures, size) for row in entries)])
    counts = max((width_of(row.count, size) for row in entries), default=0)
    counts = counts and max(counts, width_of(titles[0], SMALL)) + gap
    labels = max((width_of(row.label, size) + 1 for row in entries), default=0)
    # Where there is no room for columns, each mark goes under its label and figures.
    is_stacked = room < WIDE / 2 and labels + counts + figures > 0.62 * room
    if is_stacked:
        figures = min(figures, 0.6 * room)
        labels, start, end = canvas.right - left - figures - gap / 2, canvas.left + _GAP, canvas.right - _GAP
    else:
        if room > WIDE / 2:
            labels, figures = min(max(labels, 180), 0.38 * room - counts / 2), min(max(figures, 130), 0.3 * room)
        start, end = left + labels + counts + gap, canvas.right - figures - gap
    axis = Axis.around([*span, *([] if reference is None else [reference])], start, end)

    def rule(top: float) -> None:
        axis.grid(canvas, top, canvas.y)
        if reference is not None:
            canvas.line([(axis.at(reference), top), (axis.at(reference), canvas.y)], INK, behind=True)

    above = 0.0
    if counts and not is_stacked:
        above = canvas.text(start - gap, canvas.y, titles[0], anchor="end", size=SMALL, colour=SOFT)
    heading = wrapped(titles[1], figures + 1, SMALL)
    canvas.y += max(above, canvas.text(canvas.right, canvas.y, heading, anchor="end", size=SMALL, colour=SOFT))
    for row in rows:
        top = canvas.y
        if isinstance(row, str):
            canvas.y += pad + 2
            canvas.paragraph(row, size=size, colour=SOFT if compact else INK, bold=not compact)
            continue
        label = f"{row.label} (n\xa0=\xa0{row.count})" if is_stacked and row.count else row.label
        names, numbers = wrapped(label, labels, size), wrapped(row.figures, figures + 1, size)
        height = LINE * max(len(names), len(numbers), 1)
        middle = top + pad + height / 2
        canvas.text(left, middle - LINE * len(names) / 2, names, size=size)
        if not is_stacked:
            canvas.text(start - gap, middle - LINE / 2, row.count, anchor="end", size=size, colour=SOFT)
        colour = INK if row.mark else SOFT
        canvas.text(canvas.right, middle - LINE * len(numbers) / 2, numbers, anchor="end", size=size, colour=colour)
        canvas.y += height + 2 * pad
        if row.mark and is_stacked:
            top, middle, canvas.y = canvas.y - pad, canvas.y - pad + 9, canvas.y - pad + 18
        if span and (row.mark or not is_stacked):
            rule(top)
        if row.mark:
            row.mark(canvas, axis, middle)
    if span:
        axis.draw_below(canvas, axis_title)
