"""Rows in this process, as an Arrow table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coda_spark.cells import PADDING, label_text, without_codes
from coda_spark.engine.in_process import LocalTable
from coda_spark.io.readers.source_spec import Expression

Evaluator = Callable[[Expression, pa.Table], pa.Array]

_NULLABLE = {
    **{held: pd.Int64Dtype() for held in (pa.int8(), pa.int16(), pa.int32(), pa.int64())},
    pa.bool_(): pd.BooleanDtype(),
    pa.string(): pd.StringDtype("pyarrow"),
}


def in_process(expression: Expression, table: pa.Table) -> pa.Array:
    from coda_spark.io.expressions.evaluation import evaluate  # sqlglot is slow to import

    return evaluate(expression, table)


@dataclass(frozen=True)
class ArrowRows:
    arrow: pa.Table
    evaluator: Evaluator = in_process
    tested: pa.Table | None = None  # the same rows and columns as `where` sees them, if that differs

    @property
    def names(self) -> list[str]:
        return self.arrow.column_names

    def count(self) -> int:
        return self.arrow.num_rows

    def renamed(self, names: Sequence[str]) -> ArrowRows:
        return replace(self, arrow=self.arrow.rename_columns(list(names)))

    def selected(self, places: Sequence[int]) -> ArrowRows:
        return ArrowRows(self.arrow.select(places), self.evaluator)

    def where(self, condition: Expression) -> ArrowRows:
        columns = (self.arrow if self.tested is None else self.tested).columns
        kept = self.evaluator(condition, pa.table(list(map(_as_written, columns)), self.names))
        return ArrowRows(self.arrow.filter(kept), self.evaluator)

    def with_ids(self, places: Collection[int]) -> ArrowRows:
        columns = self.arrow.columns
        for place in places:
            if pa.types.is_decimal(columns[place].type):
                ids = columns[place].to_pylist()
                columns[place] = pa.array([None if each is None else _plain_decimal(each) for each in ids], pa.string())
        return replace(self, arrow=pa.table(columns, self.names))

    def with_result(self, rule: Expression, visible: Mapping[int, Sequence[str]]) -> ArrowRows:
        shown = [_without(_trimmed(_as_written(self.arrow.column(place))), codes) for place, codes in visible.items()]
        cells = pa.table(shown, [self.names[place] for place in visible])
        return ArrowRows(self.arrow.append_column("_rule", self.evaluator(rule, cells)), self.evaluator)

    def table(self) -> LocalTable:
        return LocalTable(self.frame())

    def frame(self) -> pd.DataFrame:
        """Return the rows in pandas. Whole numbers stay whole beside a null, and text stays text if it is all null."""
        columns = [_without_decimals(column).to_pandas(types_mapper=_NULLABLE.get) for column in self.arrow.columns]
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(self.count()), copy=False)
        return frame.set_axis(self.names, axis=1)


def _as_written(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(pa.string()).cast(pa.float64()) if column.type == pa.float32() else column


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type == pa.binary():
        column = pa.array([None if each is None else label_text(each) for each in column.to_pylist()], pa.string())
    return none_if_empty(pc.utf8_trim(column, PADDING)) if column.type == pa.string() else column


def _without(column: pa.ChunkedArray, codes: Sequence[str]) -> pa.ChunkedArray:
    if not codes:
        return column
    is_missing = without_codes(column.to_pandas(), codes, is_number=column.type != pa.string()).isna()
    return pc.if_else(is_missing.to_numpy(), pa.scalar(None, column.type), column)


def none_if_empty(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text)


def _plain_decimal(number: object) -> str:
    text = format(number, "f")
    return text.rstrip("0").rstrip(".") if "." in text else text


def _without_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_decimal(column.type):
        return column
    if column.type.scale == 0:
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:
            return column
    return column.cast(pa.string()).cast(pa.float64())  # a direct cast may miss the nearest double
