"""What a report is made of: named tables and figures, and sections that hold them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import groupby
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import NamedTuple, Protocol

import pandas as pd

from coda_spark.errors import InputError
from coda_spark.results.report.drawing.canvas import NARROW, SMALL, SOFT, WIDE, Canvas
from coda_spark.results.report.drawing.forest import Forest
from coda_spark.results.report.numbers import decimals_for, fixed, plain

_LONGEST_FIGURE = 32  # characters
_OTHER_FORMATS = (".png", ".pdf", ".jpg", ".jpeg", ".tif", ".tiff", ".eps", ".gif", ".bmp", ".emf", ".webp")


class Plot(Protocol):
    def draw(self, canvas: Canvas) -> None: ...


@dataclass(frozen=True, repr=False)
class Figure:
    """A figure of the report, as a standalone SVG. It shows itself in a notebook.

    Attributes
    ----------
    name : str
        Its key in `model.figures`, and the stem of its file.
    caption, subtitle : str
        Its title, and a line on its scale. Both are drawn.
    note : str
        How to read it. The page puts this under it.

    Examples
    --------
    >>> import pandas as pd
    >>> from coda_spark import Coda
    >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
    >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
    >>> all(figure.svg.startswith("<svg") for figure in model.figures.values())
    True
    """

    name: str
    caption: str
    plot: Plot
    subtitle: str = ""
    note: str = ""

    @cached_property
    def svg(self) -> str:
        """The text of its file."""
        return self._drawn(WIDE)

    @property
    def narrow_svg(self) -> str:
        """The same, laid out for a phone or for one column of a journal."""
        return self._drawn(NARROW)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it as an SVG file, at a local path. A name that promises another format is refused."""
        if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
            raise InputError(f"A figure is saved as SVG, and not as {suffix}. End its name in .svg, and convert that.")
        Path(path).write_text(self.svg + "\n", encoding="utf-8")

    def _drawn(self, width: int) -> str:
        canvas = Canvas(width)
        canvas.paragraph(self.caption, size=14, bold=True)
        canvas.paragraph(self.subtitle, size=SMALL, colour=SOFT)
        canvas.y += 8
        self.plot.draw(canvas)
        return canvas.svg(self.caption)

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Figure {self.name!r}: {self.caption}>"


@dataclass(frozen=True, eq=False)
class Table:
    """A frame with a caption. Its index labels the rows, and its cells are numbers, text, or missing.

    Keep numbers as numbers, for the frame and its file. The page rounds them, and joins the columns `estimate`, `se`,
    `low` and `high` into one. With two levels in the index, it makes headings of the first.
    """

    name: str  # its key in `model.tables`, and the stem of its file: lower-case words joined by underscores
    caption: str
    frame: pd.DataFrame
    note: str = ""
    decimals: int | None = None  # in the page. By default from the standard errors, or else three digits

    def captioned(self) -> pd.DataFrame:
        frame = self.frame.copy()
        frame.attrs = {"caption": self.caption, "note": self.note}
        return frame

    @property
    def headings(self) -> list[str]:
        return [str(self.frame.index.names[0] or ""), *map(str, self._shown.columns)]

    @property
    def is_wordy(self) -> bool:
        """Whether its cells are phrases, which the page does not align as it does figures."""
        return any(len(cell) > _LONGEST_FIGURE for cell in self._shown.to_numpy().ravel())

    def lines(self) -> list[tuple[str, str, list[str]]]:
        """Return the page's rows, each as its kind, label and cells. A "group" is a heading for its "member"s."""
        labels = [[str(part) for part in each] if isinstance(each, tuple) else [str(each)] for each in self.frame.index]
        lines: list[tuple[str, str, list[str]]] = []
        for first, run in groupby(zip(labels, self._shown.to_numpy().tolist(), strict=True), lambda row: row[0][0]):
            members = list(run)
            is_group = len(members) > 1 and self.frame.index.nlevels > 1
            lines += [("group", first, [])] if is_group else []
            for label, cells in members:
                lines.append(("member" if is_group else "", ", ".join(filter(None, label[is_group:])), cells))
        return lines

    @cached_property
    def _shown(self) -> pd.DataFrame:
        """Return the frame as the page writes it."""
        frame = self.frame
        if not {"estimate", "low", "high"} <= set(frame.columns):
            return frame.astype(object).map(self._text)
        errors = ((frame.high - frame.low) / 4).dropna()
        decimals = decimals_for(errors) if self.decimals is None else self.decimals
        joined = [
            "{} ({} to {})".format(*(fixed(x, decimals) for x in row)) if pd.notna(list(row)).all() else row[0]
            for row in frame[["estimate", "low", "high"]].itertuples(index=False)
        ]
        frame = frame.assign(estimate=joined).drop(columns=["se", "low", "high"], errors="ignore")
        return frame.rename(columns={"estimate": "Estimate (interval)"}).astype(object).map(self._text)

    def _text(self, cell: object) -> str:
        if pd.isna(cell):
            return ""
        if isinstance(cell, bool) or not isinstance(cell, Real):
            return str(cell)
        if isinstance(cell, Integral):
            return fixed(int(cell), 0)
        return plain(float(f"{cell:.3g}")) if self.decimals is None else fixed(float(cell), self.decimals)


def table_of(
    name: str, caption: str, columns: Sequence[str], rows: Iterable[Sequence[object]], note: str = ""
) -> Table:
    """Return a table whose first column labels its rows."""
    frame = pd.DataFrame(list(rows), columns=list(columns))
    return Table(name, caption, frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0])), note)


def forest_table(figure: Figure) -> Table:
    """Return the numbers of a forest plot, under the same name."""
    assert isinstance(figure.plot, Forest)
    heading, index, rows = "", [], []
    for row in figure.plot.rows:
        if isinstance(row, str):
            heading = row
        else:
            index.append(f"{heading}: {row.label}" if heading else row.label)
            rows.append(asdict(row.value) if row.value else {})
    frame = pd.DataFrame(rows, pd.Index(index), ["estimate", "se", "low", "high"], float)
    return Table(figure.name, figure.caption, frame, figure.note)


class Bullets(NamedTuple):
    items: Sequence[str]


class Code(NamedTuple):
    text: str


class Html(NamedTuple):
    """A part with a template of its own, which gets the `content` and the view."""

    template: str
    content: object


class Note(NamedTuple):
    """A paragraph in small print."""

    text: str


class Lead(NamedTuple):
    """A paragraph that opens with a finding in bold."""

    finding: str
    text: str = ""


@dataclass(frozen=True)
class Section:
    """A part that is text is a paragraph, and one that is None or empty is left out. Sections may be nested."""

    id: str
    title: str
    parts: Sequence[Part]
    unshown: Sequence[Table | Figure] = ()  # for the model and the files only, such as the numbers behind a figure

    def exhibits(self) -> Iterator[Table | Figure]:
        for part in (*self.parts, *self.unshown):
            if isinstance(part, Section):
                yield from part.exhibits()
            elif isinstance(part, Table | Figure):
                yield part


Part = str | Lead | Note | Bullets | Code | Html | Table | Figure | Section | None
