"""Pairs of histograms from 0 to 1, one drawn upwards and the other downwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from coda_spark.results.report.drawing.axis import Axis, per_cent
from coda_spark.results.report.drawing.canvas import GRID, INK, LINE, SMALL, SOFT, Canvas, width_of
from coda_spark.schemas.baseline import Bin

_STEP = 0.05


class Histogram(NamedTuple):
    label: str
    colour: str
    bins: Sequence[Bin]

    @property
    def heights(self) -> list[float]:
        """The share of its rows in each step of a bin, so that a wider bin is drawn lower."""
        total = sum(each.rows for each in self.bins)
        return [each.rows / total * _STEP / (each.high - each.low) for each in self.bins]


@dataclass(frozen=True)
class Mirrors:
    pairs: Sequence[tuple[str, Histogram, Histogram]]  # the title of its axis, the upper and the lower

    def draw(self, canvas: Canvas) -> None:
        for title, upper, lower in self.pairs:
            canvas.legend((each.label, each.colour, "box") for each in (upper, lower))
            top = canvas.y + LINE / 2
            canvas.y = top + (200 if len(self.pairs) == 1 else 120)
            reach = [-1.05 * max(lower.heights), 1.05 * max(upper.heights)]
            up = Axis.around(reach, canvas.y, top, lambda share: per_cent(abs(share)), tight=True)
            start = canvas.left + width_of("12.5%", SMALL) + 8
            across = Axis.around([0, 1], start, canvas.right - 16)
            for y, text in up.labels:
                canvas.line([(start, y), (across.end, y)], GRID, behind=True)
                canvas.text(start - 8, y - LINE / 2, text, anchor="end", size=SMALL, colour=SOFT)
            for side, histogram in ((1, upper), (-1, lower)):
                for each, height in zip(histogram.bins, histogram.heights, strict=True):
                    left, right = across.at(each.low), across.at(each.high)
                    thickness = max(up.at(0) - up.at(height), 2)  # a thin tail is what the reader looks for
                    y = up.at(0) - (thickness if side > 0 else 0)
                    canvas.box(left + 0.5, y, right - left - 1, thickness, histogram.colour)
            canvas.line([(start, up.at(0)), (across.end, up.at(0))], INK, 0.5)
            across.draw_below(canvas, title)
            canvas.y += 8
