"""From what the passes found to the result that the user gets."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from scipy.special import ndtri

from coda_spark.data.source import Source
from coda_spark.data.study import Sample, Survey
from coda_spark.fitting import cautions
from coda_spark.fitting.given import GivenRule, SqlRule
from coda_spark.fitting.learning import Learned
from coda_spark.fitting.scoring import Scored, lendings
from coda_spark.fitting.space import Space
from coda_spark.fitting.valuing import Valuation
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.results import Evaluation, Model, PrimaryOnly, SourceReport, Value
from coda_spark.rules.rule import Rule, named_rule
from coda_spark.version import VERSION


@dataclass(frozen=True)
class Findings:
    found: Survey
    sources: Sequence[Source]
    samples: Sequence[Sample]
    scored: Sequence[Scored]
    centre: float

    def model(self, space: Space, learned: Learned) -> Model:
        settings = self.found.settings
        first, rule = (
            named_rule(settings.treatment, self.found.labels, space.features.named, tree)
            for tree in (learned.first, learned.tree)
        )
        warnings = self._warnings(learned.final)
        if first != rule:
            warnings += cautions.about_rule(self.found, learned.baseline, "the primary-only rule")
        if self.samples[0].rows < 2 * settings.min_leaf:
            warnings.append(f"No split can leave min_leaf = {settings.min_leaf} rows on each side, so all get one arm.")
        if not learned.stable and settings.preset is None:
            warnings.append(
                f"The search did not settle on one tree in {learned.iterations} iterations. "
                "This is the best that it tried, and others may be about as good."
            )
        search = {"iterations": learned.iterations, "stable": learned.stable, "binned": learned.binned}
        return Model(
            value=self._value(learned.final, calibrated=True),
            primary_only=PrimaryOnly(first, self._value(learned.baseline, calibrated=False)),
            sources=self._sources(learned.final),
            warnings=warnings,
            _record=self._record(learned.final) | {"search": search},
            rule=rule,
        )

    def evaluation(self, rule: GivenRule, valuation: Valuation) -> Evaluation:
        return Evaluation(
            value=self._value(valuation, calibrated=True),
            primary_only=PrimaryOnly(
                rule if isinstance(rule, Rule) else None, self._value(valuation, calibrated=False)
            ),
            sources=self._sources(valuation),
            warnings=self._warnings(valuation),
            _record=self._record(valuation) | ({"sql": rule.expression} if isinstance(rule, SqlRule) else {}),
        )

    def _value(self, valuation: Valuation, *, calibrated: bool) -> Value:
        result = valuation.calibration
        estimate, se = (result.estimate, result.se) if calibrated else (result.primary_estimate, result.primary_se)
        estimate, margin = estimate + self.centre, float(-ndtri(self.found.settings.alpha / 2)) * se
        return Value(estimate, se, estimate - margin, estimate + margin)

    def _warnings(self, valuation: Valuation) -> list[str]:
        return [
            *cautions.about_data(self.found, self.samples),
            *cautions.about_fit(self.found, self.scored, valuation),
            *cautions.about_rule(self.found, valuation, "the rule"),
        ]

    def _sources(self, valuation: Valuation) -> dict[str, SourceReport]:
        arms, intermediates = self.found.encoding.arms, self.found.settings.intermediates
        reaching = {each.sample.name for each in self.scored[1:] if cautions.reach(each, valuation) >= MIN_PATIENTS}
        reports = {source.name: SourceReport(False, {}) for source in self.sources[1:]}
        for lending in lendings(self.samples, len(arms)):
            if lending.name in reaching:
                lends = {
                    arm: [name for name, lent in zip(intermediates, row, strict=True) if lent]
                    for arm, row in zip(arms, lending.lends, strict=True)
                }
                reports[lending.name] = SourceReport(True, lends)
        return reports

    def _record(self, valuation: Valuation) -> dict[str, Any]:
        extreme = {each.sample.name: tally.extreme for each, tally in zip(self.scored, valuation.tallies, strict=True)}
        return {
            "rows": {source.name: 0 for source in self.sources} | {each.name: each.rows for each in self.samples},
            "counts": {
                each.name: cautions.counts(self.found, each) | {"clipped_propensities": extreme.get(each.name, 0)}
                for each in self.samples
            },
            "settings": self.found.settings.to_json(),
            "versions": _versions(),
        }


def _versions() -> dict[str, str]:
    versions = {"coda-spark": VERSION, "python": platform.python_version()}
    for name in ("numba", "numpy", "pandas", "pyarrow", "pyspark", "scikit-learn", "scipy"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # a cluster may supply PySpark without installing it
            versions[name] = "unknown"
    return versions
