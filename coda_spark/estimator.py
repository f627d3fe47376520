"""`Coda`: the settings of a fit, and the two things to do with them."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, Signature
from typing import Any, Concatenate, ParamSpec

from coda_spark.data.source import Source, by_name, sources_of
from coda_spark.errors import InputError
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.supplied_rule import GivenRule, refuse_code
from coda_spark.federation.remote import Remote
from coda_spark.pipeline import evaluated, fitted
from coda_spark.progress import showing_progress
from coda_spark.results.model import Evaluation, Model
from coda_spark.rules.rule import Rule, warn
from coda_spark.rules.spelling import UNSEEN
from coda_spark.schemas.parameters import Parameters, shown_default
from coda_spark.schemas.settings import PAPER_DEFAULTS, Settings
from coda_spark.sources.auxiliary import Network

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
    """Learns a treatment rule from a primary sample, and borrows from auxiliary ones through shared intermediates.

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

    def fit(self, primary: Any, auxiliary: Any = None, *, against: Rule | None = None) -> Model:
        """Learn a treatment rule, and estimate its value.

        Parameters
        ----------
        primary : pandas, polars, Arrow or Spark frame
            The sample that has the outcome.
        auxiliary : frame, or dict of names and frames, optional
            Samples that have the intermediates and lack the outcome. A `Remote` stands for the frame of a site that
            keeps its rows.
        against : Rule, optional
            The rule in service, which `model.against` compares the new one with.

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
        if against is not None and not isinstance(against, Rule):
            raise InputError(f"A {type(against).__name__} is no rule. Pass against=load(folder).rule.")
        with showing_progress():
            return fit(self._settings, *self._sources(primary, auxiliary), against)

    def evaluate(self, rule: GivenRule, primary: Any, auxiliary: Any = None) -> Evaluation:
        """Estimate the value of a given rule, which is the mean outcome if every patient were treated by it.

        Parameters
        ----------
        rule : Rule or callable
            A fitted rule, or a function from a pandas frame of the covariates to each row's arm, or to one for all.
        primary, auxiliary
            As in `fit`.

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
        """
        if not isinstance(rule, Rule) and not callable(rule):
            raise InputError(f"A {type(rule).__name__} is no rule. Pass model.rule, or a function of a pandas frame.")
        with showing_progress():
            evaluation = evaluate(self._settings, rule, *self._sources(primary, auxiliary))
        warn(sentence for sentence in evaluation.warnings if UNSEEN in sentence)
        return evaluation

    def _sources(self, primary: Any, auxiliary: Any) -> tuple[list[Source], dict[str, Remote]]:
        named = {*self._settings.shared_columns, *self._settings.primary_columns}
        sites = {name: source for name, source in by_name(auxiliary).items() if isinstance(source, Remote)}
        frames = {name: source for name, source in by_name(auxiliary).items() if name not in sites}
        return sources_of(primary, frames, named), sites


def fit(
    settings: Settings, sources: Sequence[Source], sites: Mapping[str, Remote], against: Rule | None = None
) -> Model:
    with fitted(settings, sources, _network(settings, sites), against) as done:
        return done.model


def evaluate(settings: Settings, rule: GivenRule, sources: Sequence[Source], sites: Mapping[str, Remote]) -> Evaluation:
    primary, *auxiliary = sources
    if isinstance(rule, Rule):  # its own words serve where neither the job nor the primary has any
        primary = replace(primary, labels=primary.labels.over(rule._glossary))
    if network := _network(settings, sites):
        refuse_code(rule)
    return evaluated(settings, rule, [primary, *auxiliary], network)[0]


def _network(settings: Settings, sites: Mapping[str, Remote]) -> Network | None:
    if not sites or not estimator_of(settings).reads_sources:
        return None
    from coda_spark.federation.lead import Lead

    return Lead(settings, sites)
