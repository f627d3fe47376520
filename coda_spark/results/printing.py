"""A result as text for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

from coda_spark.glossary import Glossary
from coda_spark.report.glossing import glossed
from coda_spark.results.estimates import Gains, SourceReport, Value
from coda_spark.rules.text import shown


def section(title: str, *lines: object) -> str:
    return "\n".join([title, *(textwrap.indent(str(line), "  ") for line in lines)])


def warning_section(warnings: list[str]) -> str:
    return section(
        "Warnings", *(textwrap.fill(each, 110, initial_indent="- ", subsequent_indent="  ") for each in warnings)
    )


@dataclass(frozen=True)
class Printer:
    settings: Mapping[str, Any]
    sources: Mapping[str, SourceReport]
    glossary: Glossary

    def warnings(self, warnings: list[str]) -> str:
        return warning_section([glossed(each, self.glossary, self.settings["treatment"]) for each in warnings])

    def values(self, title: str, value: Value, primary_only: Value, *notes: str) -> str:
        borrowed = any(source.used for source in self.sources.values())
        lines = self._lines(
            ({f"with borrowing ({self.settings['method']})": value} if borrowed else {})
            | {"primary only": primary_only}
        )
        better = "higher" if self.settings["direction"] == "maximize" else "lower"
        outcome = shown(self.glossary.measure(self.settings["outcome"]))
        return section(f"{title}: mean {outcome} under the rule ({better} is better)", *lines, *notes)

    def gains(self, gains: Gains) -> str:
        rivals = {f"{self._arm(arm)} for all": gain for arm, gain in gains.one_arm.items()}
        lines = self._lines(rivals | {"the care given": gains.given_care})
        return section("Gain of the rule (positive is better) over", *lines)

    def rows(self, rows: Mapping[str, int]) -> str:
        return section("Rows", *(f"{name}: {count:,}{self._standing(name)}" for name, count in rows.items()))

    def _arm(self, arm: str) -> str:
        """As the printed rule names it."""
        treatment = self.settings["treatment"]
        return shown(self.glossary.arm(treatment, arm)) if self.glossary.entries else f"{treatment} = {arm}"

    def _standing(self, name: str) -> str:
        if (source := self.sources.get(name)) is None:
            return ""
        if not source.used:
            return " (not used)"
        if not source.checks:
            return " (used unchecked)"
        passed = all(check.passed for check in source.checks.values())
        return " (passed the checks, which cannot see small differences)" if passed else " (used, but failed a check)"

    def _lines(self, values: Mapping[str, Value]) -> list[str]:
        se = max(value.se for value in values.values())
        decimals, width = max(0, 2 - int(f"{se:e}".split("e")[1])), max(20, *map(len, values))  # three digits of it
        lines = []
        for name, value in values.items():
            estimate, error, low, high = (f"{number:.{decimals}f}" for number in astuple(value))
            level = 100 * (1 - self.settings["alpha"])
            lines.append(f"{name:<{width}} {estimate:>8}   se {error}   {level:g}% interval {low} to {high}")
        return lines
