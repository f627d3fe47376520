"""An axis with round ticks, laid between two places on a canvas."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from coda_spark.results.report.drawing.canvas import GREY, GRID, SMALL, SOFT, Canvas, width_of, wrapped
from coda_spark.results.report.numbers import plain


def per_cent(share: float) -> str:
    return f"{plain(100 * share)}%"


@dataclass(frozen=True)
class Axis:
    ticks: tuple[float, ...]
    low: float
    high: float
    start: float  # where `low` is drawn
    end: float
    spell: Callable[[float], str] = plain

    @staticmethod
    def around(
        values: Iterable[float], start: float, end: float, spell: Callable[[float], str] = plain, *, tight: bool = False
    ) -> Axis:
        """Return an axis that holds the values. It ends at ticks, or if it is `tight` at the values themselves."""
        held = [value for value in values if math.isfinite(value)] or [0]
        low, high = min(held), max(held)
        if high - low <= 1e-9 * abs(high):
            low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        ticks = _ticks(low, high, 8 if tight else 4)
        if tight:
            slack = 1e-9 * (high - low)
            return Axis(tuple(t for t in ticks if low - slack <= t <= high + slack), low, high, start, end, spell)
        return Axis(ticks, ticks[0], ticks[-1], start, end, spell)

    def at(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return self.start + min(max(share, 0), 1) * (self.end - self.start)

    @property
    def labels(self) -> list[tuple[float, str]]:
        """Each tick's place and text."""
        return [(self.at(tick), self.spell(tick)) for tick in self.ticks]

    def grid(self, canvas: Canvas, top: float, bottom: float) -> None:
        for tick in self.ticks:
            canvas.line([(self.at(tick), top), (self.at(tick), bottom)], GRID, behind=True)

    def draw_below(self, canvas: Canvas, title: str = "") -> None:
        """Draw it across the canvas. Where labels would collide, fewer ticks have one."""
        canvas.line([(self.start, canvas.y), (self.end, canvas.y)], GREY)
        placed = []
        for x, text in self.labels:
            canvas.line([(x, canvas.y), (x, canvas.y + 4)], GREY)
            half = width_of(text, SMALL) / 2
            placed.append((min(max(x, canvas.left + half), canvas.right - half), half, text))
        while any(x + half + 6 > next_x - next_half for (x, half, _), (next_x, next_half, _) in pairwise(placed)):
            placed = placed[::2]
        for x, _, text in placed:
            canvas.text(x, canvas.y + 4, text, anchor="middle", size=SMALL, colour=SOFT)
        middle = (self.start + self.end) / 2
        lines = wrapped(title, 2 * min(middle - canvas.left, canvas.right - middle), SMALL)
        canvas.y += 22 + canvas.text(middle, canvas.y + 22, lines, anchor="middle", size=SMALL, colour=SOFT)


def _ticks(low: float, high: float, most: int) -> tuple[float, ...]:
    """Return round numbers that span the range, at the finest step of which `most` would cover it."""
    least = (high / most - low / most) * (1 - 1e-9)
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= least)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    return tuple(count * step for count in range(first, last + 1))
