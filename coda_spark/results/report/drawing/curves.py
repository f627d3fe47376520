"""Curves with confidence bands, as of survival or of the gain from treating the most promising first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.axis import Axis, per_cent
from coda_spark.results.report.drawing.canvas import GRID, INK, LINE, SMALL, SOFT, Canvas, colour_of, width_of
from coda_spark.results.report.numbers import plain


@dataclass(frozen=True)
class Curve:
    """Points in the order of `x`. One that is not finite is left out."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()  # the band, if it has one
    high: Sequence[float] = ()
    colour: str | None = None  # by default that of its place, as the arms have
    dashed: bool = False
    steps: bool = False  # whether each height holds until the next point


@dataclass(frozen=True)
class Curves:
    curves: Sequence[Curve]
    x_title: str
    y_title: str
    x_percent: bool = False  # whether shares are labelled as percentages
    y_percent: bool = False
    y_holds: Sequence[float] = ()  # heights that the axis must reach, such as 0 and 1
    reference: float | None = None  # the height of a line

    def draw(self, canvas: Canvas) -> None:
        colours = [curve.colour or colour_of(place) for place, curve in enumerate(self.curves)]
        coloured = list(zip(self.curves, colours, strict=True))
        canvas.legend((each.label, colour, "dashed" if each.dashed else "line") for each, colour in coloured)
        canvas.paragraph(self.y_title, size=SMALL, colour=SOFT)
        heights = [y for curve in self.curves for y in (*curve.y, *curve.low, *curve.high)]
        heights += [*self.y_holds, *([] if self.reference is None else [self.reference])]
        top = canvas.y + LINE * 0.7
        canvas.y = top + (200 if canvas.is_narrow else 260)
        up = Axis.around(heights, canvas.y, top, per_cent if self.y_percent else plain)
        start = canvas.left + max(width_of(text, SMALL) for _, text in up.labels) + 8
        places = [x for curve in self.curves for x in curve.x]
        across = Axis.around(places, start, canvas.right - 16, per_cent if self.x_percent else plain, tight=True)
        for y, text in up.labels:
            canvas.line([(start, y), (across.end, y)], GRID, behind=True)
            canvas.text(start - 8, y - LINE / 2, text, anchor="end", size=SMALL, colour=SOFT)
        if self.reference is not None:
            canvas.line([(start, up.at(self.reference)), (across.end, up.at(self.reference))], INK, behind=True)

        def points(curve: Curve, ys: Sequence[float]) -> list[tuple[float, float]]:
            drawn: list[tuple[float, float]] = []
            for x, y in zip(curve.x, ys, strict=True):
                if math.isfinite(x + y):
                    drawn += [(across.at(x), drawn[-1][1])] if curve.steps and drawn else []
                    drawn.append((across.at(x), up.at(y)))
            return drawn

        for curve, colour in coloured:
            if len(curve.low):
                canvas.area([*points(curve, curve.low), *reversed(points(curve, curve.high))], colour, 0.15)
        for curve, colour in coloured:
            canvas.line(points(curve, curve.y), colour, 2, dashed=curve.dashed)
        across.draw_below(canvas, self.x_title)
