"""An SVG that is drawn from the top down.

Every style is an attribute, and nothing has an id. So a figure neither restyles a page that holds it nor clashes with
another, and a vector editor reads it as a browser does.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape

BLUE, ORANGE, GREY, INK, SOFT = "#1f5f99", "#a8520f", "#7b8591", "#1c2530", "#55606d"
GRID, WASH, WHITE = "#dde2e8", "#f4f6f9", "#ffffff"
WIDE, NARROW = 760, 344  # pixels, for a page and for a phone
SIZE, SMALL, LINE = 13, 12, 17  # of text, of lesser text, and from one line to the next
_ARMS = BLUE, ORANGE, "#14705a", "#93387c", "#6b6200", "#5246a8", "#a32a2a", "#47535f"

# Control characters, marks that reverse the text around them, and what UTF-8 or XML cannot hold.
_UNSHOWABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Arial's widths, as shares of the font's size, rounded up. Any other letter has 0.56, or 0.73 if it is a capital.
_LETTERS = {0.23: "ijl'|", 0.28: " ftI.,:;!/[]", 0.34: "r()-“”", 0.5: "cksvxyz", 0.78: "wGOQ&", 0.89: "mM%", 1.02: "W@"}
_WIDTHS = {letter: share for share, letters in _LETTERS.items() for letter in letters}
_PIECES = re.compile(r"[^ _]*[ _]|[^ _]+")


def colour_of(place: int) -> str:
    """Return the colour of the arm, or the curve, at this place."""
    return _ARMS[place % len(_ARMS)]


def showable(text: str) -> str:
    """Return the text with any character that cannot be shown safely spelt as an escape."""
    return _UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def width_of(text: str, size: float = SIZE, *, bold: bool = False) -> float:
    """Return about how wide the text is drawn, with enough to spare for DejaVu Sans, where there is no Arial."""
    return sum(map(_letter_width, showable(text))) * size * (1.32 if bold else 1.16)


def _letter_width(letter: str) -> float:
    if not letter.isascii() and unicodedata.east_asian_width(letter) in "WF":
        return 1
    return _WIDTHS.get(letter) or (0.73 if letter.isupper() else 0.57 if letter.isalnum() else 0.72)


def wrapped(text: str, room: float, size: float = SIZE, *, bold: bool = False) -> list[str]:
    """Return lines that fit the room. They break after a space or an underscore, or else anywhere, and lose nothing."""
    lines, used = [""], 0.0
    for word in _PIECES.findall(re.sub(r"[ \t\r\n]+", " ", showable(text))):
        for piece in [word] if width_of(word.rstrip(" "), size, bold=bold) <= room else word:
            if lines[-1] and used + width_of(piece.rstrip(" "), size, bold=bold) > room:
                lines.append("")
                used = 0
            lines[-1] += piece
            used += width_of(piece, size, bold=bold)
    return lines if text else []


class Canvas:
    """The marks so far. `y` is the top of the room that is left, and a plot moves it down past what it draws."""

    def __init__(self, width: int) -> None:
        self.width, self.is_narrow = width, width < WIDE
        self.left, self.right, self.y = 2.0, width - 2.0, 2.0
        self._back: list[str] = []
        self._front: list[str] = []

    def text(
        self,
        x: float,
        top: float,
        lines: str | Sequence[str],
        *,
        anchor: str = "start",
        size: float = SIZE,
        colour: str = INK,
        bold: bool = False,
    ) -> float:
        """Write one line, or those from `wrapped`, and return their height."""
        lines = [lines] if isinstance(lines, str) else lines
        if not any(lines):
            return 0
        spans = "".join(
            _element("tspan", escape(line), x=x, y=top + LINE * (place + 0.5) + 0.35 * size)
            for place, line in enumerate(lines)
        )
        style = {"font_size": size, "fill": colour, "font_weight": "bold" if bold else None}
        self._front.append(_element("text", spans, text_anchor=None if anchor == "start" else anchor, **style))
        return LINE * len(lines)

    def paragraph(self, text: str, *, size: float = SIZE, colour: str = INK, bold: bool = False) -> None:
        lines = wrapped(text, self.right - self.left, size, bold=bold)
        self.y += self.text(self.left, self.y, lines, size=size, colour=colour, bold=bold)

    def line(
        self,
        points: Iterable[tuple[float, float]],
        colour: str,
        width: float = 1,
        *,
        dashed: bool = False,
        behind: bool = False,
    ) -> None:
        style = {"stroke": colour, "stroke_width": width, "stroke_dasharray": "5 4" if dashed else None}
        (self._back if behind else self._front).append(_element("polyline", points=_path(points), fill="none", **style))

    def area(self, points: Iterable[tuple[float, float]], colour: str, opacity: float = 1) -> None:
        self._front.append(_element("polygon", points=_path(points), fill=colour, fill_opacity=opacity))

    def box(self, x: float, y: float, width: float, height: float, fill: str, **style: object) -> None:
        self._front.append(_element("rect", x=x, y=y, width=width, height=height, fill=fill, **style))

    def dot(self, x: float, y: float, colour: str, *, hollow: bool = False) -> None:
        fill = WHITE if hollow else colour
        self._front.append(_element("circle", cx=x, cy=y, r=4, fill=fill, stroke=colour, stroke_width=1.5))

    def legend(self, entries: Iterable[tuple[str, str, str]]) -> None:
        """Write each label after its mark, in its colour. A mark is "line", "dashed", "box", "dot" or "hollow"."""
        x, height = self.left, 0.0
        for label, colour, mark in entries:
            lines = wrapped(label, self.right - self.left - 26, SMALL)
            needed = 26 + max((width_of(line, SMALL) for line in lines), default=0)
            if x > self.left and x + needed > self.right:
                x, self.y, height = self.left, self.y + height, 0
            middle = self.y + LINE / 2
            if mark == "box":
                self.box(x + 9, middle - 5.5, 11, 11, colour)
            elif mark in ("dot", "hollow"):
                self.dot(x + 14, middle, colour, hollow=mark == "hollow")
            else:
                self.line([(x, middle), (x + 20, middle)], colour, 2, dashed=mark == "dashed")
            height = max(height, self.text(x + 26, self.y, lines, size=SMALL))
            x += needed + 14
        self.y += height + 6

    def svg(self, label: str) -> str:
        height = round(self.y + 4)
        paper = _element("rect", width=self.width, height=height, fill=WHITE)  # for a dark notebook
        size = {"width": self.width, "height": height, "viewBox": f"0 0 {self.width} {height}"}
        content = "\n".join(["", paper, *self._back, *self._front, ""])
        font, space = "Arial, Helvetica, 'Liberation Sans', sans-serif", "http://www.w3.org/2000/svg"
        return showable(_element("svg", content, xmlns=space, **size, font_family=font, role="group", aria_label=label))


def _path(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{round(x, 1):g},{round(y, 1):g}" for x, y in points)


def _element(tag: str, content: str | None = None, /, **attributes: object) -> str:
    written = "".join(
        f' {name.replace("_", "-")}="{_attribute(value)}"' for name, value in attributes.items() if value is not None
    )
    return f"<{tag}{written}/>" if content is None else f"<{tag}{written}>{content}</{tag}>"


def _attribute(value: object) -> str:
    return f"{round(value, 2):g}" if isinstance(value, float) else escape(str(value))
