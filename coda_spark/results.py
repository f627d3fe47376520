"""What a fit or an evaluation returns: how it prints, and how it is saved and loaded."""

from __future__ import annotations

import json
import textwrap
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from coda_spark.engine.files import write_files
from coda_spark.engine.table import is_spark_frame
from coda_spark.errors import InputError
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.rules.stored import Json, check_version, read_json, rule_from_json, rule_to_json

RESULT_FORMAT = 1


@dataclass(frozen=True)
class Value:
    """The mean outcome if everyone in the primary population followed a rule, with its confidence interval."""

    estimate: float
    se: float
    low: float
    high: float


@dataclass(frozen=True)
class PrimaryOnly:
    """The same analysis with no auxiliary data. An evaluated function has no `rule`."""

    rule: Rule | None
    value: Value


@dataclass(frozen=True)
class SourceReport:
    used: bool
    lends: dict[str, list[str]]  # for each arm, the intermediates that both samples have enough of


@dataclass(frozen=True, repr=False)
class Evaluation:
    value: Value
    primary_only: PrimaryOnly
    sources: dict[str, SourceReport]
    warnings: list[str]
    _record: Json  # the rest of result.json

    def __repr__(self) -> str:
        rule = self.primary_only.rule or self._record.get("sql")
        return self._summary(
            [_section("Rule", str(rule))] if rule else [], "It holds if these rows did not choose the rule."
        )

    def _summary(self, rules: list[str], caveat: str) -> str:
        settings, rows = self._record["settings"], self._record["rows"]
        better = "higher" if settings["direction"] == "maximize" else "lower"
        used = [name for name, source in self.sources.items() if source.used]
        values = [_value_line(f"with borrowing ({settings['method']})", self.value, settings["alpha"])] if used else []
        values += [_value_line("primary only", self.primary_only.value, settings["alpha"]), caveat]
        if used:
            alike = "covariates and intermediates" if settings["method"] == "ho" else "intermediates"
            values.append(f"Borrowing assumes comparable {alike} across sources, which is not tested.")
        sizes = [
            f"{name}: {count:,}{'' if name in ('primary', *used) else ' (not used)'}" for name, count in rows.items()
        ]
        sections = [
            *rules,
            _section(f"Value: mean {settings['outcome']} under the rule ({better} is better)", "\n".join(values)),
            _section("Rows", "\n".join(sizes)),
        ]
        return "\n\n".join([*([warning_section(self.warnings)] if self.warnings else []), *sections])

    def _json(self) -> Json:
        rule = self.primary_only.rule
        return {
            "format_version": RESULT_FORMAT,
            "kind": "evaluation",
            "value": asdict(self.value),
            "primary_only": {"value": asdict(self.primary_only.value), "rule": rule and rule_to_json(rule)},
            "sources": {name: asdict(source) for name, source in self.sources.items()},
            "warnings": self.warnings,
            **self._record,
        }

    def _files(self) -> dict[str, str]:
        return {"result.json": _dumps(self._json())}


@dataclass(frozen=True, repr=False)
class Model(Evaluation):
    """A learned rule, and its value on the rows that chose it."""

    rule: Rule

    def transform(self, frame: Any) -> Any:
        """The pandas or Spark frame, with the column "recommended" added."""
        if is_spark_frame(frame):
            from coda_spark.engine.recommend import recommend

            return recommend(self.rule, frame, "input")
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"input: a {type(frame).__name__} cannot be used. Pass a pandas or Spark frame.")
        refuse_taken_name(frame.columns, "input")
        return frame.assign(**{RECOMMENDED: self.rule.predict(frame)})

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, rule.json and rule.sql to a local folder."""
        write_files(folder, self._files())

    def __repr__(self) -> str:
        rules = [_section("Rule", str(self.rule))]
        if self.primary_only.rule != self.rule:
            rules.append(_section("Primary-only rule", str(self.primary_only.rule)))
        return self._summary(
            rules, "Measured on the rows that chose the rule, so optimistic: evaluate it on new patients."
        )

    def _files(self) -> dict[str, str]:
        rule = rule_to_json(self.rule)
        result = self._json() | {"kind": "model", "rule": rule}
        return {"rule.json": _dumps(rule), "rule.sql": self.rule.to_sql() + "\n", "result.json": _dumps(result)}


def load(folder: str | PathLike[str]) -> Model:
    """The model that `Model.save` or the fit command wrote."""
    path = Path(folder) / "result.json"
    stored = read_json(path)
    check_version(stored, RESULT_FORMAT, str(path))
    if stored.get("kind") == "evaluation":
        raise InputError(f"{path} holds an evaluation, not a model. Load a folder that fit or save wrote.")
    try:
        baseline = stored["primary_only"]
        return Model(
            value=Value(**stored["value"]),
            primary_only=PrimaryOnly(rule_from_json(baseline["rule"], str(path)), Value(**baseline["value"])),
            sources={name: SourceReport(**source) for name, source in stored["sources"].items()},
            warnings=list(stored["warnings"]),
            _record={key: stored[key] for key in ("rows", "counts", "settings", "versions", "search")},
            rule=rule_from_json(stored["rule"], str(path)),
        )
    except (KeyError, TypeError, AttributeError) as fault:
        raise InputError(f"{path} is damaged ({fault!r}). Restore it, or fit again.") from None


def warning_section(warnings: list[str]) -> str:
    wrapped = (textwrap.fill(each, 110, initial_indent="- ", subsequent_indent="  ") for each in warnings)
    return _section("Warnings", "\n".join(wrapped))


def _section(title: str, body: str) -> str:
    return f"{title}\n{textwrap.indent(body, '  ')}"


def _value_line(name: str, value: Value, alpha: float) -> str:
    decimals = max(0, 2 - int(f"{value.se:e}".split("e")[1]))  # three digits of the standard error
    estimate, se, low, high = (f"{number:.{decimals}f}" for number in asdict(value).values())
    return f"{name:<20} {estimate}   se {se}   {100 * (1 - alpha):g}% interval {low} to {high}"


def _dumps(content: Json) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
