"""Each database's stays in one form, and which of them could enter a cohort."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from coda_spark.ehr.concepts import concepts
from coda_spark.ehr.expressions import cell, flag, key, number, seconds, within
from coda_spark.ehr.mapping import Database
from coda_spark.ehr.raw import RawTables
from coda_spark.errors import InputError
from coda_spark.spark_sql import literal

STEPS = {"timed": "with an id and an admission time", "adult": "known to be 18 or older", "first": "first of a person"}

_OVER_89 = 91.4  # the median age of those whose age MIMIC-III hides
_YEAR = 365.25 * 86400  # seconds
# What a reader returns. Times are in seconds, and `left` counts from `admitted`.
_DEFAULTS = {
    "stay": None,
    "person": cell(None),
    "admission": cell(None),
    "hospital": cell(None),
    "admitted": None,
    "left": None,
    "order": "admitted",
    "may_be_first": "true",
    "age": None,
    "age_hidden": "false",
    "male": "CAST(NULL AS INT)",
    "survived": "CAST(NULL AS INT)",
}


def stay_tables(database: Database) -> list[str]:
    if database.name is None:
        return [database.stays["table"]]
    return ["patient"] if database.name == "eicu" else ["icustays", "admissions", "patients"]


def read_stays(database: Database, tables: RawTables) -> DataFrame:
    """Every stay, with a column for each of STEPS that says whether it passes that step and those before."""
    reader = _Reader(tables, database.time_format, database.name is None)
    if database.name is None:
        stays = _site(reader, database)
    else:
        stays = _eicu(reader) if database.name == "eicu" else _mimic(reader, database.name)
    stays = stays.selectExpr(
        "*", *(f"{sql} AS `{name}`" for name, sql in _DEFAULTS.items() if name not in stays.columns)
    )
    return (
        stays.selectExpr(*map(cell, _DEFAULTS), "stay IS NOT NULL AND admitted IS NOT NULL AS timed")
        .selectExpr("*", f"timed AND coalesce({within('age', (18, concepts()['age'].range[1]))}, false) AS adult")
        .selectExpr(
            "*",
            "adult AND may_be_first AND 1 = row_number() OVER (PARTITION BY person, IF(person IS NULL, stay, NULL) "
            "ORDER BY adult AND may_be_first DESC, `order`, length(stay), stay) AS first",
        )
    )


@dataclass(frozen=True)
class _Reader:
    tables: RawTables
    time_format: str | None
    is_own_site: bool

    def __call__(
        self,
        name: str,
        keys: Sequence[str],
        texts: Sequence[str],
        times: Sequence[str] = (),
        dates: Collection[str] = (),
        numbers: Collection[str] = (),
    ) -> DataFrame:
        """A table with one row for each value of its first key, and its times and dates in seconds."""
        table = self.tables.required(name)
        if numbers and (self.is_own_site or not table.between_commas):
            table = table.with_plain_numbers(numbers)
        texts = [*texts, *numbers]
        rows = table.select([*keys, *texts, *times, *dates])
        parsed = {each: seconds(cell(each), self.time_format) for each in times}
        for each in dates:
            stated = seconds(cell(each), self.time_format)
            parsed[each] = f"coalesce({stated}, {seconds(cell(each), date_will_do=True)})"
        own = key(cell(keys[0]))
        checks = (f"count_if({cell(each)} IS NOT NULL AND {sql} IS NULL)" for each, sql in parsed.items())
        with table.faults():
            counts = rows.selectExpr("count_if(_malformed)", f"count({own}) - count(DISTINCT {own})", *checks).collect()
        malformed, repeats, *unreadable = counts[0]
        table.refuse_malformed(malformed)
        for column, count in zip(parsed, unreadable, strict=True):
            table.refuse_times(column, count, self.time_format)
        if repeats:
            raise InputError(
                f"{table.title}, column {keys[0]!r}: {repeats:,} rows repeat a value. Keep one row for each."
            )
        chosen = {each: cell(each) for each in texts} | {each: key(cell(each)) for each in keys} | parsed
        return rows.selectExpr(*(f"{sql} AS {cell(each)}" for each, sql in chosen.items()))


def _mimic(read: _Reader, name: str) -> DataFrame:
    stay = "icustay_id" if name == "mimic3" else "stay_id"
    stays = read("icustays", [stay, "subject_id", "hadm_id"], [], ["intime", "outtime"])
    # Not the patient's expire_flag, which counts a death at any later time.
    admissions = read("admissions", ["hadm_id"], ["hospital_expire_flag"], ["deathtime"])
    if name == "mimic3":
        patients = read("patients", ["subject_id"], ["gender"], dates=["dob"])
        years = f"(intime - dob) / {_YEAR}"
        age = [f"IF({years} > 200, {_OVER_89}D, {years}) AS age", f"{years} > 200 AS age_hidden"]
    else:
        patients = read("patients", ["subject_id"], ["gender"], numbers=["anchor_age", "anchor_year"])
        age = [f"{number('anchor_age')} + year(timestamp_seconds(intime)) - {number('anchor_year')} AS age"]
    return (
        stays.join(admissions, "hadm_id", "left")
        .join(patients, "subject_id", "left")
        .selectExpr(
            f"{stay} AS stay",
            "subject_id AS person",
            "hadm_id AS admission",
            "intime AS admitted",
            "least(outtime, deathtime) - intime AS left",
            *age,
            f"{flag('gender', ['M'], ['F'])} AS male",
            f"{flag('hospital_expire_flag', [0, False], [1, True])} AS survived",
        )
    )


def _eicu(read: _Reader) -> DataFrame:
    keys = ["patientunitstayid", "uniquepid", "patienthealthsystemstayid", "hospitalid"]
    numbers = ["age", "unitvisitnumber", "unitdischargeoffset", "hospitaldischargeyear"]
    hidden = "coalesce(replace(age, ' ') = '>89', false)"
    age = f"IF({hidden}, {_OVER_89}D, {_years('age')})"
    # eICU has no dates. Its ids do not follow time, and only settle what the year and the age cannot.
    order = f"coalesce({number('hospitaldischargeyear')}, 1e9), {age}, {number('patienthealthsystemstayid')}"
    return read("patient", keys, ["gender", "hospitaldischargestatus"], numbers=numbers).selectExpr(
        "patientunitstayid AS stay",
        "uniquepid AS person",
        "hospitalid AS hospital",
        "0D AS admitted",
        f"60 * {number('unitdischargeoffset')} AS left",
        f"array({order}) AS `order`",
        f"{number('unitvisitnumber')} <=> 1 AS may_be_first",
        f"{age} AS age",
        f"{hidden} AS age_hidden",
        f"{flag('gender', ['Male'], ['Female'])} AS male",
        f"{flag('hospitaldischargestatus', ['Alive'], ['Expired'])} AS survived",
    )


def _site(read: _Reader, database: Database) -> DataFrame:
    named = database.stays
    if database.time_format:
        _refuse_bad_format(read.tables, database.time_format)
    keys = {name: named[name] for name in ("stay", "person", "hospital") if name in named}
    flags = {name: named[name] for name in ("male", "survived") if name in named}
    ages, born = ([named[name]] if name in named else [] for name in ("age", "born"))
    texts = [each["column"] for each in flags.values()]
    times = [named["admitted"], named["left"]]
    admitted = cell(named["admitted"])
    return read(named["table"], [*keys.values()], texts, times, born, ages).selectExpr(
        *(f"{cell(column)} AS {name}" for name, column in keys.items()),
        f"{admitted} AS admitted",
        f"{cell(named['left'])} - {admitted} AS left",
        f"{_years(cell(ages[0])) if ages else f'({admitted} - {cell(born[0])}) / {_YEAR}'} AS age",
        *(f"{flag(cell(each['column']), each['yes'], each['no'])} AS {name}" for name, each in flags.items()),
    )


def _refuse_bad_format(tables: RawTables, time_format: str) -> None:
    pattern = literal(time_format)
    try:
        there_and_back = f"try_to_timestamp(date_format(TIMESTAMP '2030-11-21 14:00:00', {pattern}), {pattern})"
        works = tables.spark.sql(f"SELECT {there_and_back} = TIMESTAMP '2030-11-21 14:00:00'").collect()[0][0]
    except (PySparkException, Py4JJavaError):
        works = False
    if not works:
        raise InputError(
            f"{tables.source}: time_format {time_format!r} does not spell a date and an hour. Give a Spark datetime "
            "pattern, such as dd/MM/yyyy HH:mm."
        )


def _years(text: str) -> str:
    """Words are -1, which then counts as out of range."""
    return f"IF({text} IS NULL, NULL, coalesce({number(text)}, -1))"
