"""The keys of one source, as a job file, a site's file or `apply --set` states them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, StrictInt, StrictStr, model_validator

from coda_spark.errors import InputError
from coda_spark.io.csv.settings import CsvSettings
from coda_spark.io.readers.formats import FORMATS, refuse_foreign_keys
from coda_spark.io.readers.jdbc_settings import JdbcKeys, JdbcSettings, refuse_password
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.paths import literal_path, located
from coda_spark.schemas.base import Text, expecting
from coda_spark.schemas.setting_types import as_label
from coda_spark.schemas.settings import PRIMARY, Settings

_FORMAT_KEYS = (*CsvSettings.model_fields, "sheet", "value_labels")
_ONE_TO_ONE = "a table that maps one name to one value, with names that hold a dot in quotes"


class SourceSection(CsvSettings, JdbcKeys):
    """Where a source is and how to change its rows, beside the keys of a CSV file and of a database."""

    path: Text | None = None
    """A file, folder or pattern on any file system that Spark reads. A relative path starts at the job file."""
    table: Text | None = None
    """A catalog table in place of `path` or, with `url`, a table of that database."""
    format: Text | None = None
    """The files' format, where their names do not say it."""
    where: Text | None = None
    """A Spark SQL condition on the source's own column names. Rows that it leaves out are counted."""
    rename: Annotated[dict[str, StrictStr], expecting(_ONE_TO_ONE)] = Field(default={})
    """New names for columns: `{ its_name = "the job's name" }`."""
    recode: Annotated[
        dict[str, Any], expecting(_ONE_TO_ONE, lambda new: type(new) is dict and not any(map(_is_nested, new.values())))
    ] = Field(default={})
    """For an auxiliary source, the primary's labels of the treatment: `{ its_label = "the primary's" }`."""
    outcome: StrictBool = True
    """For an auxiliary source: false leaves its outcome unread. Otherwise it is used if the column is there."""
    sheet: Annotated[Text | StrictInt | None, expecting("a sheet's name in quotes, or its number")] = None
    """For Excel: a sheet's name, or its number from 1."""
    value_labels: StrictBool | None = None
    """For Stata, SAS and SPSS: false reads the codes of labelled columns."""

    @model_validator(mode="after")
    def _refuse_clashes(self) -> Self:
        if any((place or "").lower().startswith("jdbc:") for place in (self.path, self.table)):
            raise ValueError("a JDBC address goes in the key url, with the table's name in table.")
        if re.match(r"[\w+.-]+://[^/@]*:(?!\d*/)[^@]*@", self.path or ""):
            raise ValueError("the path holds a password or a key. Give it to Spark in its own settings.")
        if self.url and (self.path or not self.table):
            raise ValueError("url goes with the key table, and with no path. Name the database's table.")
        if bool(self.path) == bool(self.table):
            raise ValueError("give either path or table.")
        if self.format and (self.table or self.format not in FORMATS):
            raise ValueError(f"format goes with a path, and is one of {', '.join(FORMATS)}.")
        return self


def _is_nested(value: object) -> bool:
    return isinstance(value, dict | list)


def read_source(name: str, stated: dict[str, Any], folder: Path | str) -> SourceSpec:
    """Return where the source is and how to read it. A relative path starts at `folder`."""
    if isinstance(stated, dict):
        refuse_password(name, stated)
        own = ["outcome"] if isinstance(stated.get("outcome"), bool) else []
        if misplaced := [key for key in stated if key in Settings.model_fields and key not in own]:
            raise InputError(
                f"{name}: a source has no key {misplaced[0]!r}. Settings go at the top, before any [section]."
                + " An auxiliary source may have outcome = false, and rename for an outcome under another name."
                * (misplaced[0] == "outcome")
            )
    section = SourceSection.read(stated, name)
    if form := "table" if section.table else section.format:
        refuse_foreign_keys(name, form, [key for key in stated if key in _FORMAT_KEYS])
    if section.recode and name == PRIMARY:
        raise InputError(f"{name}: its labels name the arms, so it has no recode. Recode the auxiliary sources to it.")
    if not section.outcome and name == PRIMARY:
        raise InputError(f"{name}: it must have the outcome. Only an auxiliary source may have outcome = false.")
    return replace(_located(name, section, stated, folder), outcome=section.outcome)


def _located(name: str, section: SourceSection, stated: dict[str, Any], folder: Path | str) -> SourceSpec:
    shared = section.where, section.rename, {label: as_label(new) for label, new in section.recode.items()}
    if section.path:
        location, csv = located(section.path, literal_path(folder)), CsvSettings.of(name, stated)
        return SourceSpec(
            name, location, section.format, *shared, csv=csv, sheet=section.sheet, value_labels=section.value_labels
        )
    if section.url:
        jar = {"jar": located(section.jar, str(folder))} if section.jar else {}
        keys = {key: stated[key] for key in ("table", *JdbcKeys.model_fields) if key in stated}
        jdbc = JdbcSettings.of(name, keys | jar)
        return SourceSpec(name, jdbc.location, "jdbc", *shared, jdbc=jdbc)
    return SourceSpec(name, str(section.table), "table", *shared)
