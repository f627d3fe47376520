"""`Coda`: the settings of a fit, and what to do with them."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, Signature
from typing import Any, Concatenate, ParamSpec

from coda_spark.data.site_table import primary_rows
from coda_spark.data.source import Source, by_name, sources_of
from coda_spark.engine.in_process import LocalTable
from coda_spark.errors import InputError
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.supplied_rule import GivenRule, refuse_code
from coda_spark.federation.remote import Remote
from coda_spark.frames import type_named
from coda_spark.io.readers.source_spec import AGAINST, RULE
from coda_spark.pipeline import evaluated, fitted, row_scorer
from coda_spark.progress import showing_progress
from coda_spark.results.model import Evaluation, Model
from coda_spark.rules.rule import Rule, warn
from coda_spark.rules.spelling import UNSEEN
from coda_spark.schemas.parameters import Parameters, shown_default
from coda_spark.schemas.settings import PAPER_DEFAULTS, Settings
from coda_spark.sources.auxiliary import Network
from coda_spark.stages import stage

P = ParamSpec("P")


def _keywords_of(schema: Callable[P, Settings]) -> Callable[[Any], Callable[Concatenate[Any, P], None]]:
    """Return a decorator that gives `__init__` the settings as its keywords, for `help`, editors and type checkers."""

    def decorate(init: Any) -> Any:
        names = Settings.model_fields
        keywords = [Parameter(name, Parameter.KEYWORD_ONLY, default=shown_default(name)) for name in names]
        init.__signature__ = Signature([Parameter("self", Parameter.POSITIONAL_OR_KEYWORD), *keywords])
        return init

    return decorate


def _described_settings() -> str:
    """Return every setting with its default and its description, as numpydoc lists parameters."""
    lines = []
    for name, field in Settings.model_fields.items():
        default = "optional" if field.default in (None, (), {}) else f"default {field.default!r}"
        preset = f" ({PAPER_DEFAULTS[name]!r} under the preset)" if name in PAPER_DEFAULTS else ""
        lines.append(f"{name} : {'required' if field.is_required() else default}{preset}")
        lines += textwrap.wrap(
            field.description or "", 100, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
        )
    return "\n    ".join(lines)


class Coda(Parameters):
    """Learns a treatment rule from a primary sample, and borrows from others through their outcomes or intermediates.

    The settings are also the keys of a job file, whose spelling of tables is used below. None stands for the default.

    Parameters
    ----------
    SETTINGS

    Raises
    ------
    InputError
        If a setting is unknown or wrong, or two cannot hold together.

    Examples
    --------
    >>> coda = Coda(covariates=["age", "lactate"], treatment="fluid", intermediates=["urine"], outcome="died",
    ...             direction="minimize")
    >>> Coda(covariates=["age"], treatment="fluid", outcome="died", dept=1)
    Traceback (most recent call last):
    coda_spark.errors.InputError: There is no setting 'dept'. Did you mean 'depth'?
    """

    __doc__ = __doc__ and __doc__.replace("SETTINGS", _described_settings())

    @_keywords_of(Settings)
    def __init__(self, **settings: Any) -> None:
        self._take(settings)

    def fit(self, primary: Any, auxiliary: Any = None, *, against: GivenRule | Model | None = None) -> Model:
        """Learn a treatment rule, and estimate its value.

        Parameters
        ----------
        primary : pandas, polars, Arrow or Spark frame
            The sample that has the outcome.
        auxiliary : frame, or dict of names and frames, optional
            Samples that have the outcome, the intermediates or both. A column with the outcome's name is used, so drop
            it to withhold it. A `Remote` stands for the frame of a site that keeps its rows.
        against : Rule, Model, str or callable, optional
            The rule in service or a guideline, which `model.against` compares the new rule with. It takes any form
            that the `rule` of `evaluate` does.

        Returns
        -------
        Model
            The `rule`, its `value` and `gains` with confidence intervals, and any `warnings`.

        Raises
        ------
        InputError
            If the data cannot be used.
        Waiting
            Until each `Remote` has answered.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> trial = pd.DataFrame({"old": rng.random(400) < 0.5, "drug": rng.integers(2, size=400)})
        >>> trial["score"] = trial.drug * np.where(trial.old, 2, -2) + rng.normal(size=400)
        >>> model = Coda(covariates=["old"], treatment="drug", outcome="score", depth=1).fit(trial)
        >>> model.rule.predict(pd.DataFrame({"old": [True, False]})).tolist()
        [1, 0]
        """
        rules = {} if against is None else {AGAINST: _given(against, AGAINST)}
        with showing_progress():
            return fit(self._settings, *self._sources(primary, auxiliary, rules), rules.get(AGAINST))

    def evaluate(
        self, rule: GivenRule | Model, primary: Any, auxiliary: Any = None, *, against: GivenRule | Model | None = None
    ) -> Evaluation:
        """Estimate the value of a given rule, which is the mean outcome if every patient were treated by it.

        Parameters
        ----------
        rule : Rule, Model, str or callable
            A fitted rule, or a Spark SQL expression of the covariates that gives an arm, or a function from a pandas
            frame of the covariates to each row's arm, or to one for all.
        primary, auxiliary
            As in `fit`.
        against : Rule, Model, str or callable, optional
            Another rule. The evaluation's `against.gain` is then the gain of `rule` over it, on the same patients.

        Returns
        -------
        Evaluation
            The rule's `value` and `gains` with confidence intervals, and any `warnings`.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> trial = pd.DataFrame({"old": rng.random(400) < 0.5, "drug": rng.integers(2, size=400)})
        >>> trial["score"] = trial.drug * np.where(trial.old, 2, -2) + rng.normal(size=400)
        >>> coda = Coda(covariates=["old"], treatment="drug", outcome="score")
        >>> round(coda.evaluate(lambda patients: np.where(patients.old, 1, 0), trial).value.estimate)
        1
        >>> coda.evaluate("IF(old, 1, 0)", trial, against="1").against.better
        True
        """
        rules = {RULE: _given(rule, RULE)} | ({} if against is None else {AGAINST: _given(against, AGAINST)})
        with showing_progress():
            sources, sites = self._sources(primary, auxiliary, rules)
            evaluation = evaluate(self._settings, rules[RULE], sources, sites, rules.get(AGAINST))
        warn(sentence for sentence in evaluation.warnings if UNSEEN in sentence)
        return evaluation

    def scores(self, primary: Any, auxiliary: Any = None) -> Any:
        """Return each row's propensities, fitted outcomes and doubly robust scores, cross-fitted as `fit` uses them.

        A model holds no patient's value, so the nuisance models are fitted again. The mean of the scores of a rule's
        arms, weighted by `row_weight`, is that rule's value from the primary alone.

        Parameters
        ----------
        primary, auxiliary
            As in `fit`. No `Remote` is asked anything.

        Returns
        -------
        pandas or Spark frame
            A row for each of the primary's, under its index, and all missing if a fit leaves it out. A Spark frame
            gets a lazy Spark frame, with its own columns and then these:

            - `fold`: from 0. The row's models were trained on the other folds.
            - `row_weight`: its sampling weight, which also makes up for rows with no treatment. The mean is about 1.
            - `completed_outcome`: the outcome, or its doubly robust stand-in if outcomes are censored or missing.
            - `propensity_ARM`, for each arm: the chance of getting it, after clipping.
            - `fitted_ARM`: the outcome that is predicted under it.
            - `score_ARM`: `fitted + (treatment == ARM) * (completed_outcome - fitted) / propensity`, before any cost.
              It is missing where the patient may not get the arm.

        Examples
        --------
        >>> import pandas as pd
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
        >>> scores = Coda(covariates=["age"], treatment="drug", outcome="score").scores(trial)
        >>> (scores.score_1 - scores.score_0).groupby(trial.age).mean().round().to_dict()
        {40: -2.0, 80: 3.0}
        """
        with showing_progress():
            sources, sites = self._sources(primary, auxiliary)
            has_sites = bool(sites) and estimator_of(self._settings).reads_sources
            scorer = row_scorer(self._settings, sources, has_sites=has_sites)
            ours = primary_rows(sources[0], self._settings)
            if not isinstance(ours.table, LocalTable):
                from coda_spark.results.spark_scores import with_scores

                return with_scores(scorer, ours)
            with stage("scoring"):
                return scorer.in_process(ours).set_axis(ours.table.frame.index)

    def _sources(
        self, primary: Any, auxiliary: Any, rules: Mapping[str, GivenRule] | None = None
    ) -> tuple[list[Source], dict[str, Remote]]:
        settings = self._settings
        named = {*settings.shared_columns, *settings.primary_columns, *settings.site_columns}
        sites = {name: source for name, source in by_name(auxiliary).items() if isinstance(source, Remote)}
        frames = {name: source for name, source in by_name(auxiliary).items() if name not in sites}
        with stage("reading"):
            sources = sources_of(primary, frames, named)
            if sql := {role: rule for role, rule in (rules or {}).items() if isinstance(rule, str)}:
                from coda_spark.data.sql_results import with_results

                read = len(sources) if estimator_of(settings).reads_sources else 1
                sources[:read] = [with_results(source, sql, settings) for source in sources[:read]]
        return sources, sites


def _given(rule: object, role: str) -> GivenRule:
    if isinstance(rule, Model):
        return rule.rule
    if isinstance(rule, str) and rule.lower().endswith(".json"):
        raise InputError(f"{role} is read as SQL, and not as a file's name. For a saved rule, pass load(folder).")
    if isinstance(rule, Rule | str) or callable(rule):
        return rule
    raise InputError(
        f"{role} cannot be {type_named(rule)}. Pass a model or its rule, a SQL expression, or a function of a pandas "
        "frame." + " The rule comes first, and then the patients." * (role == RULE)
    )


def fit(
    settings: Settings, sources: Sequence[Source], sites: Mapping[str, Remote], against: GivenRule | None = None
) -> Model:
    with fitted(settings, sources, _network(settings, sites), against) as done:
        return done.model


def evaluate(
    settings: Settings,
    rule: GivenRule,
    sources: Sequence[Source],
    sites: Mapping[str, Remote],
    against: GivenRule | None = None,
) -> Evaluation:
    primary, *auxiliary = sources
    if isinstance(rule, Rule):  # its own words serve where neither the job nor the primary has any
        primary = replace(primary, labels=primary.labels.over(rule._glossary))
    network, unasked = _network(settings, sites), []
    if network and not isinstance(rule, Rule):
        if against is None or settings.require_sources:
            refuse_code(rule)
        network = None  # the comparison is what was asked for, and it would borrow from no site in any case
        unasked = [f"{name} keeps its rows and runs no code, so it was not asked, and lends nothing." for name in sites]
    evaluation = evaluated(settings, rule, [primary, *auxiliary], network, against)[0]
    return evaluation._with(warnings=[*evaluation.warnings, *unasked]) if unasked else evaluation


def _network(settings: Settings, sites: Mapping[str, Remote]) -> Network | None:
    if not sites or not estimator_of(settings).reads_sources:
        return None
    from coda_spark.federation.lead import Lead

    return Lead(settings, sites)
