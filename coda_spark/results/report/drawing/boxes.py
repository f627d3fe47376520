"""A tree of boxes: from left to right where there is room, and otherwise as an outline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from coda_spark.results.report.drawing.canvas import GREY, GRID, INK, LINE, SMALL, WASH, WHITE, Canvas, wrapped

_PAD, _GAP, _STEP = 7, 8, 16
_ROOT, _LEAF, _WIDEST = 84, 270, 190  # the least width of a leaf, and the most of a box before one
_MOST_ACROSS = 4  # levels below the root


@dataclass(frozen=True)
class Line:
    text: str
    colour: str = INK
    bold: bool = False


@dataclass(frozen=True)
class Box:
    lines: Sequence[Line]
    below: Sequence[Box] = ()
    accent: str = GREY  # of a leaf

    @property
    def depth(self) -> int:
        return max((1 + box.depth for box in self.below), default=0)

    def wrapped(self, width: float) -> list[tuple[Line, list[str]]]:
        room = width - 2 * _PAD - (0 if self.below else 5)
        return [(line, wrapped(line.text, room, SMALL, bold=line.bold)) for line in self.lines]

    def height(self, width: float) -> float:
        return 2 * _PAD + LINE * sum(len(texts) for _, texts in self.wrapped(width))

    def draw(self, canvas: Canvas, x: float, y: float, width: float) -> None:
        height = self.height(width)
        canvas.box(x, y, width, height, WASH if self.below else WHITE, stroke=GREY if self.below else GRID, rx=4)
        if not self.below:
            canvas.box(x, y, 5, height, self.accent)
        x, y = x + _PAD + (0 if self.below else 5), y + _PAD
        for line, texts in self.wrapped(width):
            y += canvas.text(x, y, texts, size=SMALL, colour=line.colour, bold=line.bold)


@dataclass(frozen=True)
class Boxes:
    roots: Sequence[Box]

    def draw(self, canvas: Canvas) -> None:
        for root in self.roots:
            if canvas.is_narrow or root.depth > _MOST_ACROSS:
                _outline(canvas, root, canvas.left, _STEP if root.depth <= _MOST_ACROSS else _STEP / 2)
                continue
            spare = (canvas.right - canvas.left - _ROOT - _STEP - _LEAF) / max(root.depth - 1, 1) - _STEP
            across = _Across(canvas, min(spare, _WIDEST))
            across.draw(root, canvas.left, canvas.y)
            canvas.y += across.span(root, canvas.left) + 2 * _GAP


def _outline(canvas: Canvas, box: Box, x: float, step: float) -> None:
    box.draw(canvas, x, canvas.y, canvas.right - x)
    canvas.y += box.height(canvas.right - x) + _GAP
    start = canvas.y - _GAP
    for child in box.below:
        y = canvas.y + _PAD + LINE / 2
        canvas.line([(x + step / 2, start), (x + step / 2, y), (x + step, y)], GREY, 1.5, behind=True)
        _outline(canvas, child, x + step, step)


@dataclass(frozen=True)
class _Across:
    canvas: Canvas
    inner: float  # the width of a box that is neither the root nor a leaf

    def width(self, box: Box, x: float) -> float:
        if not box.below:
            return min(self.canvas.right - x, 1.6 * _LEAF)
        return _ROOT if x == self.canvas.left else self.inner

    def span(self, box: Box, x: float) -> float:
        """Return the height that the box and all below it need."""
        return max(box.height(self.width(box, x)), self._span_below(box, x))

    def _span_below(self, box: Box, x: float) -> float:
        return sum(self.span(child, x + self.width(box, x) + _STEP) + _GAP for child in box.below) - _GAP

    def draw(self, box: Box, x: float, top: float) -> None:
        width, middle = self.width(box, x), top + self.span(box, x) / 2
        box.draw(self.canvas, x, middle - box.height(width) / 2, width)
        top, fork, next_x = middle - self._span_below(box, x) / 2, x + width + _STEP / 2, x + width + _STEP
        for child in box.below:
            y = top + self.span(child, next_x) / 2
            self.canvas.line([(x + width, middle), (fork, middle), (fork, y), (next_x, y)], GREY, 1.5, behind=True)
            self.draw(child, next_x, top)
            top += self.span(child, next_x) + _GAP
