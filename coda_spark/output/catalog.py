"""Publishing a catalog table: a draft table is filled, and then renamed."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from coda_spark.engine.session import is_connect
from coda_spark.engine.spark_faults import input_faults
from coda_spark.errors import InputError, PassingFault
from coda_spark.output.hadoop import HadoopStore
from coda_spark.output.spark_parquet import writing
from coda_spark.spark_sql import quote_name

_MARK = "written_by_coda_spark"


@dataclass(frozen=True)
class CatalogTable:
    spark: SparkSession
    schema: str  # quoted
    name: str

    @staticmethod
    def named(spark: SparkSession, name: str) -> CatalogTable:
        """Clears up after a killed run, and refuses a table that this product did not write."""
        if not re.fullmatch(r"\w+(\.\w+){0,2}", name, re.ASCII):
            raise InputError(f"--table {name} is no table name. Write it as schema.table, in letters, digits and _.")
        *schema, own = name.split(".")
        table = CatalogTable(spark, ".".join(map(quote_name, schema or [spark.catalog.currentDatabase()])), own.lower())
        with input_faults(f"--table {name} cannot be written", "Check the name, and Spark's catalog."):
            table._restore()
            table._refuse_foreign()
        return table

    @contextmanager
    def drafting(self, frame: DataFrame) -> Iterator[DataFrame]:
        """Gives the rows as written."""
        draft, earlier = (f"{self.name}_coda_{role}_{uuid.uuid4().hex[:12]}" for role in ("new", "old"))
        location = None
        try:
            with writing(self.spark, f"--table {self.name}"):
                # Empty at first, so that a killed run leaves no rows that the catalog does not know of.
                frame.where("false").writeTo(self._full(draft)).using("parquet").tableProperty(_MARK, "1").create()
                location = self._location(draft)
                frame.write.insertInto(self._full(draft))
                yield self.spark.table(self._full(draft))
                self._drop(*(each for each in self._scratch("new") if each != draft))
                self._restore()
                self._refuse_foreign()
                if self._exists(self.name):
                    self._rename(self.name, earlier)
                self._rename(draft, self.name)
        except Exception:
            if location and not self._exists(draft):  # its tasks may have written on after the other run dropped it
                self._remove(location, draft)
                raise PassingFault(f"Another run wrote the table {self.name} meanwhile. Run this one again.") from None
            raise
        finally:
            with suppress(AnalysisException):
                self._drop(draft)
                self._restore()
                self._drop(*self._scratch("old"))

    def _restore(self) -> None:
        if not self._exists(self.name) and (left := self._scratch("old")):
            self._rename(left[0], self.name)

    def _refuse_foreign(self) -> None:
        if self._exists(self.name) and not self._is_ours(self.name):
            raise InputError(f"The table {self.name} exists, and coda-spark did not write it. Choose another name.")

    def _scratch(self, role: str) -> list[str]:
        names = (row["tableName"] for row in self.spark.sql(f"SHOW TABLES IN {self.schema}").collect())
        pattern = f"{self.name}_coda_{role}_[0-9a-f]{{12}}"
        return [name for name in names if re.fullmatch(pattern, name) and self._is_ours(name)]

    def _is_ours(self, name: str) -> bool:
        return any(row[0] == _MARK for row in self.spark.sql(f"SHOW TBLPROPERTIES {self._full(name)}").collect())

    def _exists(self, name: str) -> bool:
        return self.spark.catalog.tableExists(self._full(name))

    def _location(self, name: str) -> str | None:
        rows = self.spark.sql(f"DESCRIBE TABLE EXTENDED {self._full(name)}").collect()
        return next((row[1] for row in reversed(rows) if row[0] == "Location"), None)

    def _remove(self, location: str, draft: str) -> None:
        if location.endswith(f"/{draft}") and not is_connect(self.spark):
            HadoopStore(self.spark, location).remove(location)

    def _rename(self, old: str, new: str) -> None:
        self.spark.sql(f"ALTER TABLE {self._full(old)} RENAME TO {self._full(new)}").collect()

    def _drop(self, *names: str) -> None:
        for name in names:
            self.spark.sql(f"DROP TABLE IF EXISTS {self._full(name)} PURGE").collect()

    def _full(self, name: str) -> str:
        return f"{self.schema}.{quote_name(name)}"
