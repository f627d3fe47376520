"""Builds the `Result` of a fit or an evaluation, with its findings and warnings, from what the passes found."""

import functools
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata

import numpy as np

from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.encoding import Encoding
from coda_spark.data.labelling import glossary_of
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.source import PRIMARY
from coda_spark.diagnostics import input_warnings
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.diagnostics.findings import advised, exception_findings, personalising_findings
from coda_spark.diagnostics.firmness import firmness_warnings
from coda_spark.diagnostics.interval_warnings import borrowing_warnings, interval_warnings
from coda_spark.diagnostics.leaves import exception_warnings, leaf_reports, leaf_warnings, unvalued_row_warnings
from coda_spark.diagnostics.responders import responder_findings
from coda_spark.diagnostics.sensitivity import sensitivity_of, strongest_covariates
from coda_spark.estimation.estimators import EFFECTS, ValueEstimator, estimator_of
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.model_bias import bias_warnings
from coda_spark.estimation.outcomes.outcome import Outcome
from coda_spark.estimation.supplied_rule import GivenRule
from coda_spark.estimation.valuation import Valuation
from coda_spark.policy.effects.borrowing import OutcomeShares
from coda_spark.policy.heterogeneity.analysis import heterogeneity_in
from coda_spark.policy.learned import Learned
from coda_spark.policy.optimism import Optimism
from coda_spark.policy.patient_effects import FittedEffects
from coda_spark.results.allocation import allocation_of, cap_warnings
from coda_spark.results.averages import Averages
from coda_spark.results.baseline import baseline_of
from coda_spark.results.effects.writing import effects_to_json
from coda_spark.results.honest_value import HONEST_FROM, Honest
from coda_spark.results.model import Evaluation, Model
from coda_spark.results.network import NetworkAnswer
from coda_spark.results.rule_reference import with_codes, with_reference
from coda_spark.results.search_report import Search
from coda_spark.rules.rule import Rule
from coda_spark.rules.stored import rule_to_json
from coda_spark.schemas.estimates import Curve, Firmness, Intervals, SourceReport
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.heterogeneity import Heterogeneity
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.result import ASSUMPTIONS, EvaluationResult, FitResult, PrimaryOnlyFit, PrimaryOnlyResult
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource, describe_dataset
from coda_spark.sources.borrowing import source_reports
from coda_spark.version import VERSION

_UNSETTLED = 0.1  # of patients, whose arm the last iteration changed


@dataclass(frozen=True)
class ResultBuilder:
    """The last step of a fit or an evaluation. It holds what every result reports beside the rule and its values."""

    settings: Settings
    outcome: Outcome
    eligibility: Eligibility
    datasets: Sequence[Dataset]  # as they were recorded
    auxiliary: Sequence[AuxiliarySource]
    scores: CheckedScores
    inference: Inference
    by_arm: Sequence[Valuation]  # of each arm for all
    completion_warnings: Sequence[str]

    def model(
        self,
        search: Search,
        final: Valuation,
        baseline: Valuation,
        honest: Honest | None,
        effects: FittedEffects | None,
        across: NetworkAnswer | None,
    ) -> Model:
        learned, primary, mask_below = search.rule.final, self.datasets[0], self.settings.mask_below
        rule, alone = (self.eligibility.exceptions.on(each)._pruned() for each in (learned.rule, learned.baseline))
        same = baseline if alone == rule else None
        by_method = self._by_method(final, same, honest and honest.borrowing, has_gains=bool(honest))
        decisive = honest and (honest.net or honest.borrowing)
        warnings = [*self._warnings(final), *self._search_warnings(learned), *self._honest_warnings(honest, final)]
        warnings += firmness_warnings(search.firmness) if len(advised(final)) > 1 else ()
        stored = self._stored(with_reference(with_codes(rule, primary), primary, final, mask_below))
        stored_alone = self._stored(with_codes(alone, primary))
        result = FitResult(
            format_version=max(stored["format_version"], stored_alone["format_version"]),
            kind="model",
            rule=stored,
            honest_value=by_method[self._estimator.headline].honest_value,
            held_out_patients=final.patients if honest else 0,
            half_samples=honest.optimism.half_samples if honest else None,
            primary_only=PrimaryOnlyFit(
                rule=stored_alone,
                value=self.inference.value(baseline),
                honest_value=self.inference.value(honest.baseline) if honest else None,
            ),
            search=search.report,
            firmness=search.firmness,
            patient_effects=effects and effects_to_json(effects, self.eligibility.exceptions, primary, mask_below),
            sources=self._sources(final, learned),
            findings=[
                *self._findings(decisive, search.firmness),
                *responder_findings(self._heterogeneity, self.settings),
                *(across.findings if across else ()),
            ],
            warnings=[*warnings, *(across.warnings if across else ())],
            network=across.network if across else None,
            **self._estimates(by_method, final, decisive, honest and honest.curve),
            **self._description(final, honest and honest.optimism, in_sample=not honest),
        )
        return Model(result)

    def evaluation(
        self,
        rule: GivenRule,
        final: Valuation,
        baseline: Valuation,
        net: Valuation | None,
        warnings: Sequence[str],
        across: NetworkAnswer | None,
    ) -> Evaluation:
        decisive, stored = net or final, self._stored(rule) if isinstance(rule, Rule) else None
        result = EvaluationResult(
            format_version=stored["format_version"] if stored else 1,
            kind="evaluation",
            sql=rule if isinstance(rule, str) else None,
            primary_only=PrimaryOnlyResult(rule=stored, value=self.inference.value(baseline)),
            sources=self._sources(final),
            findings=self._findings(decisive if len(advised(final)) > 1 else None, None),
            warnings=[
                *warnings,
                *self._warnings(final),
                *unvalued_row_warnings(final, self.eligibility, "The rule"),
                *self._interval_warnings(final, "the rule"),
                *borrowing_warnings(final, "the value"),
                *(across.warnings if across else ()),
            ],
            network=across.network if across else None,
            **self._estimates(self._by_method(final, baseline, None, has_gains=True), final, decisive, None),
            **self._description(final, None, in_sample=False),
        )
        return Evaluation(result)

    @functools.cached_property
    def _glossary(self) -> Glossary:
        return glossary_of(self.settings, self.datasets[0].source, self.datasets[0].profile, self._encoding.layout)

    @functools.cached_property
    def _heterogeneity(self) -> Heterogeneity | None:
        scores = self.scores
        return heterogeneity_in(
            scores.scored[0].dataset, scores.scorer, self.eligibility, self.settings, scores.variation
        )

    def _stored(self, rule: Rule) -> Json:
        """Return the rule as JSON with the result's labels. It was searched under raw names."""
        return rule_to_json(rule._labelled(self._glossary))

    @property
    def _estimator(self) -> ValueEstimator:
        return estimator_of(self.settings)

    @property
    def _encoding(self) -> Encoding:
        return self.datasets[0].encoding

    def _by_method(
        self, final: Valuation, alone: Valuation | None, honest: Valuation | None, *, has_gains: bool
    ) -> dict[str, Intervals]:
        """Return the intervals under each assumption. `alone` is any valuation of the same rule without sources."""

        def intervals(final: Valuation, honest: Valuation | None) -> Intervals:
            in_sample = alone if alone and not final.value.beta.any() else final  # so the two agree to the last digit
            gains = self.inference.gains(honest or final) if has_gains else None
            value = self.inference.value(in_sample)
            honest_value = self.inference.less(value, honest.value.optimism) if honest else None
            return Intervals(value, honest_value, gains)

        names = [name for name in ASSUMPTIONS if name in final.rungs]
        return {name: intervals(final.rungs[name], honest and honest.rungs[name]) for name in names}

    def _estimates(
        self, by_method: Mapping[str, Intervals], final: Valuation, decisive: Valuation | None, curve: Curve | None
    ) -> Json:
        """Return the fields of a `Result` that value the rule. `decisive` has its gains net of any costs."""
        net, strongest = decisive if self.settings.costs else None, []
        if decisive and not self.settings.learners.knows_propensity:
            strongest = strongest_covariates(self.scores.scored[0].dataset, self.scores.scorer, self.eligibility)
        return {
            "value": by_method[self._estimator.headline].value,
            "gains": by_method[self._estimator.headline].gains,
            "assuming": by_method,
            "allocation": allocation_of(final, net, curve, self.inference, self.settings),
            "sensitivity": decisive and sensitivity_of(decisive, strongest, self.inference, self.settings),
        }

    def _warnings(self, valuation: Valuation) -> list[str]:
        lenders = self.scores.inspection.lenders if self._estimator.quotes_controls else []
        return [
            *input_warnings.data_warnings(self.datasets, self.outcome, self.settings),
            *self.completion_warnings,
            *dict.fromkeys(warning for source in self.auxiliary for warning in source.warnings),
            *self._inspection_warnings(valuation),
            *bias_warnings(self.scores.remaining_bias, lenders, valuation, self._encoding),
            *exception_warnings(valuation, self.eligibility),
            *cap_warnings(valuation, self._encoding.arms, self.settings.cap, "The rule"),
        ]

    def _inspection_warnings(self, valuation: Valuation) -> list[str]:
        """An arm that a leaf has hardly seen is a matter of overlap, and so joins any warning of that."""
        overlap = self.scores.inspection.poor_overlap.get(PRIMARY, "")
        joined = " ".join([overlap, *leaf_warnings(valuation, self._encoding.labels)]).strip()
        return [*([joined] if joined else []), *(each for each in self.scores.inspection.warnings if each != overlap)]

    def _search_warnings(self, learned: Learned) -> Iterator[str]:
        settings = self.settings
        if settings.rule == "tree" and self.datasets[0].rows < 2 * settings.min_leaf:
            yield f"No split can leave min_leaf = {settings.min_leaf} rows on each side, so all get one arm."
        is_sampled = not all(each.complete for each in self.datasets)
        if settings.rule == "linear" and is_sampled and not self._estimator.refines_linear_rules:
            yield (
                f"The linear rule was searched on a sample of the rows, within row_limit ({settings.row_limit:,}). "
                "Leave out the preset to learn from all of them. The values do use every row."
            )
        if learned.unsettled > _UNSETTLED and self._estimator.keeps_best_iteration:
            yield (
                f"The search did not settle on one rule in {learned.iterations} iterations: the last changed the arm "
                f"of {learned.unsettled:.0%} of patients. This is the best that it tried; others may be about as good."
            )

    def _interval_warnings(self, valuation: Valuation, rule: str) -> Iterator[str]:
        poor_overlap = PRIMARY in self.scores.inspection.poor_overlap
        return interval_warnings(valuation, rule, self.inference.scale, self._encoding, poor_overlap=poor_overlap)

    def _honest_warnings(self, honest: Honest | None, final: Valuation) -> Iterator[str]:
        yield from self._interval_warnings(final, "the rule")
        if honest:
            yield from borrowing_warnings(honest.borrowing, "the honest value")
        elif self.settings.honest:
            yield (
                f"There are too few rows for an honest value: it needs {HONEST_FROM} primary patients, and "
                f"{MIN_PATIENTS} who followed the rule. The in-sample value is optimistic."
            )

    def _findings(self, decisive: Valuation | None, firmness: Firmness | None) -> list[str]:
        varies = bool(self._heterogeneity and self._heterogeneity.p <= self.settings.alpha)
        findings = decisive and personalising_findings(decisive, firmness, self.inference, self.settings, varies=varies)
        return [*(findings or ()), *exception_findings(self.eligibility)]

    def _sources(self, valuation: Valuation, learned: Learned | None = None) -> dict[str, SourceReport]:
        informs, shares = (learned.informs, learned.outcome_shares) if learned else ({}, {})
        lent, shared = self._lent_to(valuation.rungs[self._estimator.name]), valuation.rungs.get(EFFECTS, valuation)
        by_fit = [fit.lent for fit in (shared.value, *shared.differences)]
        return {
            name: replace(
                report,
                informs=self._by_name(informs.get(name, {})),
                informs_variation=shares.get(name, OutcomeShares()).variation,
                informs_average=shares.get(name, OutcomeShares()).average,
                lent=name in lent,
                weight=max(each.get(name, 0.0) for each in by_fit),
            )
            for name, report in source_reports(self.auxiliary, self.scores.inspection).items()
        }

    def _lent_to(self, valuation: Valuation) -> list[str]:
        """Return the lenders of whose controls calibration kept any. Each has an equal run of the controls."""
        kept = np.any([fit.beta != 0 for fit in (valuation.value, *valuation.differences)], axis=0)
        lenders = self.scores.inspection.lenders
        return [name for name, run in zip(lenders, np.split(kept, len(lenders) or 1), strict=False) if run.any()]

    def _by_name(self, weights: Mapping[int, float]) -> dict[str, float]:
        """Return the weights by intermediate, in the outcome's own sign. The search negates one that is minimised."""
        layout, sign = self._encoding.layout, self.settings.sign
        return {layout.names[layout.intermediates[place]]: sign * weight for place, weight in sorted(weights.items())}

    def _description(self, valuation: Valuation, optimism: Optimism | None, *, in_sample: bool) -> Json:
        """Return the fields of a `Result` that describe the samples, the leaves and the run."""
        inspection, mask_below = self.scores.inspection, self.settings.mask_below
        samples = {PRIMARY: describe_dataset(self.datasets[0], inspection, mask_below)}
        samples |= {source.name: source.description(inspection, mask_below) for source in self.auxiliary}
        by_sample = {
            table: {name: entries[table] for name, entries in samples.items() if entries.get(table) is not None}
            for table in ("rows", "counts", "overlap", "covariates", "sites")
        }
        averages = Averages(self.by_arm, valuation, self.scores, self.inference, optimism, in_sample, mask_below)
        return by_sample | {
            "heterogeneity": self._heterogeneity,
            **averages.fields(as_permitted=bool(self.eligibility.exceptions)),
            "leaves": leaf_reports(valuation, self.inference, self._encoding.labels, optimism, in_sample=in_sample),
            "baseline": baseline_of(*inspection.baseline, self._encoding, mask_below),
            "outcome": self.scores.scored[0].dataset.words or self.outcome.words,
            "binary_outcome": self.inference.scale.two_values == (0, 1),
            "labels": self._glossary.to_json(),
            "settings": self.settings.to_json(),
            "versions": dict(_versions()),
            "follow_up": self.outcome.follow_up(self.datasets[0]) or {},
        }


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"coda-spark": VERSION, "python": platform.python_version()}
    for name in ("numba", "numpy", "pandas", "pyarrow", "pyspark", "scikit-learn", "scipy"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # a cluster may supply PySpark without installing it
            versions[name] = "unknown"
    return versions
