"""The command that writes a table with a rule's recommendations. On Spark, only effects start a Python worker."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timezone
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from coda_spark.cells import Label, label_text
from coda_spark.cli.addresses import effects_beside, rule_at
from coda_spark.cli.engines import opened
from coda_spark.cli.sources import open_input
from coda_spark.errors import InputError, UnlikeInput
from coda_spark.io.publishing.folders import Folder, on_driver, refuse_blank
from coda_spark.io.publishing.inputs import refuse_overlap
from coda_spark.io.publishing.local_tables import TextTable, collected, is_text_table, write_table
from coda_spark.io.publishing.ownership import manifest_of
from coda_spark.io.readers.arrow_rows import ArrowRows
from coda_spark.io.readers.reading import Read, Reader
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.paths import local_path
from coda_spark.results.advice import REASON, Advice, advise
from coda_spark.results.effects.frames import effects_for
from coda_spark.results.effects.model import EffectModel, refuse_taken_columns
from coda_spark.results.printing import warning_section
from coda_spark.rules.rule import RECOMMENDED, Rule
from coda_spark.rules.stored import fingerprint, rule_to_json
from coda_spark.rules.text import shown
from coda_spark.schemas.json_files import Json, json_text
from coda_spark.stages import stage
from coda_spark.version import VERSION

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from coda_spark.io.publishing.catalog import CatalogTable

    _Target = Folder | TextTable | CatalogTable | None  # None where only a Spark Connect server reaches --out

_Counts = Mapping[Label | None, int]  # the rows that each arm is recommended for, and those with no advice
_RECORD = "_advice.json"  # Parquet readers skip names that start with an underscore
_RECORD_FORMAT = 1


class _Compared(NamedTuple):
    """The effect that is asked for."""

    model: EffectModel
    places: tuple[int, int]

    @property
    def arms(self) -> dict[str, Label]:
        return {role: self.model.inputs._arms[at] for role, at in zip(("arm", "versus"), self.places, strict=True)}


class _Advised(NamedTuple):
    rule: Rule
    read: Read
    advice: Advice  # of an Arrow table or a Spark frame
    warnings: list[str]
    target: _Target
    compared: _Compared | None


def apply(
    rule_file: str,
    spec: SourceSpec,
    out: str,
    master: str | None,
    *,
    to_table: bool = False,
    strict: bool = False,
    force: bool = False,
    explain: bool = False,
    effects: bool = False,
    arm: str | None = None,
    versus: str | None = None,
) -> str:
    _refuse_place(spec, out, to_table)
    if not effects and (arm, versus) != (None, None):
        raise InputError("--arm and --versus say which effect to give. Add --effects, or leave them out.")
    fetch, fetch_effects = rule_at(rule_file), effects_beside(rule_file) if effects else None
    started = datetime.now(timezone.utc).isoformat(timespec="seconds")

    def advised(reader: Reader, spark: SparkSession | None) -> _Advised:
        rule = fetch(spark)
        model = fetch_effects(spark, rule) if fetch_effects else None
        compared = _Compared(model, model.places(arm, versus, ("--arm", "--versus"))) if model else None
        target = _target(spark, out, to_table)
        read = open_input(reader, spec, model.inputs.and_those_of(rule) if model else rule)
        advice = _advise(rule, read, spec, explain, force, compared)
        if strict and advice.warnings:
            raise UnlikeInput(f"--strict is on, so {out} is left as it was.\n{warning_section(advice.warnings)}")
        if to_table and advice.withheld and not explain:  # a table whose columns change would lose its grants
            advice = advice._replace(frame=advice.frame.drop(REASON))
        return _Advised(rule, read, advice, list(_warnings(rule, read, advice, spec)), target, compared)

    def record_of(counts: _Counts) -> Json:
        return {
            "format_version": _RECORD_FORMAT,
            "kind": "advice",
            "version": VERSION,
            "started": started,
            "rule": {"location": rule_file, "fingerprint": fingerprint(done.rule), "stored": rule_to_json(done.rule)},
            "input": dict(done.read.origin) | {"left_out": done.read.filtered},
            "rows": sum(counts.values()),
            "arms": {label_text(arm): counts.get(arm, 0) for arm in done.rule._arms},
            "no_advice": done.advice.withheld,
            "checked": done.rule._reference is not None,
            "warnings": done.warnings,
        } | ({"effects": done.compared.arms} if done.compared else {})

    is_local = not to_table and local_path(out) is not None and local_path(rule_file) is not None
    needs_spark = None if is_local else "the rule or the output is not a local file"
    with opened([spec], master, advised, needs_spark=needs_spark, catalog=to_table) as (done, spark), stage("writing"):
        if spark is None or isinstance(done.target, TextTable):
            record = _write_from_driver(done.advice.frame, done.target, record_of)
        else:
            record = _write_from_spark(done.advice.frame, done.target, out, record_of)

    lines = [f"Wrote {record['rows']:,} rows to {out}"]
    counts = ((arm, record["arms"][label_text(arm)]) for arm in sorted(done.rule._arms))
    lines += [f"  {_arm_text(done.rule, arm)}: {rows:,}" for arm, rows in counts if rows]
    lines += [f"  no advice: {sum(done.advice.withheld.values()):,}"] if done.advice.withheld else []
    if done.compared:
        first, second = (_arm_text(done.rule, each) for each in done.compared.arms.values())
        lines += [f"estimate, low and high are each patient's mean outcome with {first}, less that with {second}."]
    lines += [f"Left out by where: {done.read.filtered:,}"] if done.read.filtered else []
    lines += [f"The rule's fingerprint: {record['rule']['fingerprint']}"]
    return "\n".join([*lines, *([warning_section(done.warnings)] if done.warnings else [])])


def _warnings(rule: Rule, read: Read, advice: Advice, spec: SourceSpec) -> Iterator[str]:
    yield from read.notes
    for name, cells in read.origin.get("special_missing", {}).items():
        yield f"{spec.name}, column {name!r}: {cells:,} codes for missing are written as null."
    yield from advice.warnings
    if rule._columns and not rule._reference:
        yield (
            "This rule has no summary of the patients that it was learned on, so there is nothing to compare the input "
            "with. Fit it again to have units and missing values checked."
        )


def _arm_text(rule: Rule, arm: Label) -> str:
    """Return the raw arm, which is what the table holds, with any name for it in brackets."""
    name = rule._glossary[rule._treatment].values.get(label_text(arm))
    return f"{rule._treatment} = {arm!r}" + (f" ({shown(name)})" if name else "")


def _refuse_place(spec: SourceSpec, out: str, to_table: bool) -> None:
    """Refuse a place for the output, as far as that can be told without Spark."""
    if not to_table:
        refuse_blank(out)
        is_text_table(out)
        refuse_overlap(out, (), [spec])
    elif spec.form == "table" and spec.location.lower() == out.lower():
        raise InputError(f"{spec.name}: it is the table {out}, which would be replaced. Choose another --table.")


def _target(spark: SparkSession | None, out: str, to_table: bool) -> _Target:
    """Return where to write. A place that cannot be written, or holds other output, is refused before the work."""
    if spark is not None:
        from coda_spark.io.publishing.catalog import CatalogTable
        from coda_spark.io.publishing.spark_parquet import for_files, for_rows

        if to_table:
            return CatalogTable.named(spark, out)
    if is_text_table(out):
        parent, name = posixpath.split(out)
        beside = for_files(spark, parent or ".") if spark else on_driver(parent or ".")
        assert beside is not None
        table = TextTable(beside, name)
        table.prepare()
        return table
    if folder := for_rows(spark, out) if spark else on_driver(out):
        folder.prepare(())
        if _RECORD not in manifest_of(folder.store, folder.path).get("files", [_RECORD]):
            raise InputError(f"{out} holds a cohort or other output, and no advice. Choose another folder for --out.")
    return folder


def _advise(rule: Rule, read: Read, spec: SourceSpec, explain: bool, force: bool, compared: _Compared | None) -> Advice:
    def advise_on(rows: pa.Table | DataFrame) -> Advice:
        advice = advise(rule, rows, explain=explain, force=force, remedy="give --force")
        if compared is None:
            return advice
        frame, warnings = effects_for(compared.model, advice.frame, compared.places, force=force, remedy="give --force")
        if isinstance(rows, pa.Table):
            refuse_taken_columns(rows.column_names, "input")
            added = {name: pa.array(frame[name], from_pandas=True) for name in frame}
            frame = pa.table([*advice.frame.columns, *added.values()], [*advice.frame.column_names, *added])
        return advice._replace(frame=frame, warnings=list(dict.fromkeys([*advice.warnings, *warnings])))

    if isinstance(read.rows, ArrowRows):
        return advise_on(read.rows.arrow)
    from coda_spark.engine.spark_faults import input_faults
    from coda_spark.io.readers.spark_rows import SparkRows

    assert isinstance(read.rows, SparkRows)
    with input_faults(f"{spec.name}: {spec.location} cannot be read", "Check the files."):
        return advise_on(read.rows.frame)


def _write_from_driver(rows: pa.Table | DataFrame, target: _Target, record_of: Callable[[_Counts], Json]) -> Json:
    table = rows if isinstance(rows, pa.Table) else collected(rows)
    record = record_of({arm["values"]: arm["counts"] for arm in pc.value_counts(table[RECOMMENDED]).to_pylist()})
    if isinstance(target, TextTable):
        target.publish(table, record)
        return record
    assert isinstance(target, Folder)
    with target.drafting(()) as draft:
        write_table(table, draft)
        draft.write({_RECORD: json_text(record)})
    return record


def _write_from_spark(
    frame: DataFrame, target: Folder | CatalogTable | None, out: str, record_of: Callable[[_Counts], Json]
) -> Json:
    from coda_spark.io.publishing.spark_parquet import write_new, write_new_text, write_rows

    def described(written: DataFrame) -> Json:
        return record_of({row[0]: row[1] for row in written.groupBy(RECOMMENDED).count().collect()})

    if target is None:
        record = described(write_new(frame, out))
        write_new_text(frame.sparkSession, json_text(record), f"{out.rstrip('/')}/{_RECORD}")
        return record
    if isinstance(target, Folder):
        with target.drafting(()) as draft:
            record = described(write_rows(frame, draft))
            draft.write({_RECORD: json_text(record)})
        return record
    return target.publish(frame, described)
