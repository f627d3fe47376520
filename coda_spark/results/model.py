"""What a fit or an evaluation returns: a `Result` with its rule, which prints, advises, saves and loads."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
from numpy.typing import NDArray

from coda_spark.errors import InputError
from coda_spark.io.publishing.folders import Folder
from coda_spark.io.publishing.ownership import MODEL_FILES
from coda_spark.io.publishing.result_folder import keep_rule_in_service, prepare_for_result
from coda_spark.results.advice import advise, checked_arms
from coda_spark.results.effects.frames import effects_for
from coda_spark.results.effects.model import EffectModel
from coda_spark.results.printing import Printout
from coda_spark.results.report.average_effects import effects_frame, survival_frame
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.files import exhibit_files
from coda_spark.results.report.methods import methods_text
from coda_spark.results.report.page import notebook_cell, render
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.sections import ByName, exhibits, sections
from coda_spark.results.report.subgroups import gains_frame, subgroups_frame
from coda_spark.rules.rule import Rule, warn
from coda_spark.rules.stored import rule_from_json, rule_to_json
from coda_spark.schemas.estimates import (
    Allocation,
    Comparison,
    Firmness,
    Gains,
    Intervals,
    Sensitivity,
    SourceReport,
    Value,
)
from coda_spark.schemas.heterogeneity import Heterogeneity
from coda_spark.schemas.json_files import Json, check_version, json_text, read_json
from coda_spark.schemas.migrations.result import migrate
from coda_spark.schemas.network import Network
from coda_spark.schemas.result import RESULT_FORMAT, FitResult, Result


@dataclass(frozen=True)
class PrimaryOnly:
    """The same analysis with no auxiliary data. An evaluated function has no `rule`, and only a fit `honest_value`."""

    rule: Rule | None
    value: Value
    honest_value: Value | None


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The value of a given rule, as `Coda.evaluate` returns it. Print it for a summary.

    Examples
    --------
    >>> import pandas as pd
    >>> from coda_spark import Coda
    >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
    >>> coda = Coda(covariates=["age"], treatment="drug", outcome="score")
    >>> round(coda.evaluate(lambda patients: patients.age > 60, trial).value.estimate, 1)
    4.0
    """

    _result: Result

    @property
    def value(self) -> Value:
        """The mean outcome under the rule: `estimate`, `se`, `low` and `high`. A model's is in-sample."""
        return self._result.value

    @property
    def gains(self) -> Gains | None:
        """The gains over `one_arm[label as text]` and `given_care`. A model has none without an honest value."""
        return self._result.gains

    @property
    def average_effects(self) -> pd.DataFrame | None:
        """A frame of each arm's mean and each contrast, from all rows. None in a result that predates it.

        A difference is the later label less the earlier, whatever `direction` is. A yes-or-no outcome also has the risk
        ratio, and the number needed to treat, which is negative for harm. Where that one's interval runs through
        infinity, `low` and `high` are of the part that holds the estimate, and `in_words` has the whole.

        Examples
        --------
        >>> import pandas as pd
        >>> from coda_spark import Coda
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 6] * 50})
        >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", subgroups=["age"]).fit(trial)
        >>> model.average_effects.estimate.round(1).to_dict()
        {'mean: drug = 0': 2.5, 'mean: drug = 1': 3.5, 'difference: drug = 1 vs drug = 0': 1.0}
        >>> model.subgroups.loc["age"].estimate.round().tolist()
        [-2.0, 4.0]
        """
        return effects_frame(self._view, effects) if (effects := self._result.average_effects) else None

    @property
    def survival(self) -> pd.DataFrame | None:
        """For a time to an event, a frame of the adjusted share without it, by arm and time. Otherwise None."""
        return survival_frame(self._view, curves) if (curves := self._result.survival) else None

    @property
    def subgroups(self) -> pd.DataFrame | None:
        """A frame of each contrast by grouping and group: the setting `subgroups`, sex, baseline risk, and the leaves.

        `p_interaction` tests that the groups have one difference. A figure that too few patients give is missing.
        """
        return subgroups_frame(self._view, effects) if (effects := self._result.average_effects) else None

    @property
    def subgroup_gains(self) -> pd.DataFrame | None:
        """A frame of the rule's gains by sex, and in the groups of the setting `subgroups`. None without gains."""
        effects = self._result.average_effects
        return gains_frame(self._view, effects) if effects and self.gains else None

    @property
    def assuming(self) -> dict[str, Intervals]:
        """The value and gains by what they assume of the sources: "robust", and "he" or "ho"."""
        return self._result.assuming

    @property
    def primary_only(self) -> PrimaryOnly:
        """The `rule`, `value` and `honest_value` with no auxiliary data."""
        view = self._view
        honest_value = view.fit.primary_only.honest_value if view.fit else None
        return PrimaryOnly(view.primary_only_rule, self._result.primary_only.value, honest_value)

    @property
    def sources(self) -> dict[str, SourceReport]:
        """For each auxiliary source, what it gave to the rule and to the value, and how it fared in the checks."""
        return self._result.sources

    @property
    def sensitivity(self) -> Sensitivity | None:
        """The hidden confounding, and the shift at a source, that would overturn each gain. None without gains."""
        return self._result.sensitivity

    @property
    def allocation(self) -> Allocation | None:
        """The share who get each arm, and the figures net of costs. None without `costs` or `cap`."""
        return self._result.allocation

    @property
    def against(self) -> Comparison | None:
        """The `gain` over the guideline or the rule in service, and whether this rule is `better`. None without one."""
        return self._result.against

    @property
    def heterogeneity(self) -> Heterogeneity | None:
        """Whether the effect varies (`p`), with what (`covariates`), and RATE (`targeting`). None if nothing could."""
        return self._result.heterogeneity

    @property
    def network(self) -> Network | None:
        """The `gains` over all sites, at each and at a new one. None unless two sites have the outcome."""
        return self._result.network

    @property
    def findings(self) -> list[str]:
        """What the data show, in sentences, such as that one arm is best for all."""
        return self._result.findings

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt the result, in sentences. Read them."""
        return self._result.warnings

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by name, masked as it is. Each frame's `attrs` has its "caption" and its "note"."""
        return ByName({name: table.captioned() for name, table in exhibits(self._sections, Table).items()})

    @property
    def figures(self) -> dict[str, Figure]:
        """The report's figures by name. Each shows itself in a notebook, and has `svg` and `save(path)`."""
        return ByName(exhibits(self._sections, Figure))

    @property
    def methods(self) -> str:
        """A paragraph of methods for a paper, true of this analysis, and after it the works that it cites."""
        return methods_text(ResultView(self._result))

    def _repr_html_(self) -> str:
        return notebook_cell(self._result, self._sections)

    @cached_property
    def _sections(self) -> list[Section]:
        return sections(ResultView(self._result))

    def __repr__(self) -> str:
        return str(Printout(self._view))

    @cached_property
    def _view(self) -> ResultView:
        return ResultView(self._result, masked=False)  # the terminal keeps exact counts

    def _with(self, **fields: object) -> Self:
        """Return a copy whose result has these fields in place of its own."""
        return type(self)(self._result.model_validate(self._json() | fields))

    def _json(self) -> Json:
        return self._result.to_json()

    def _files(self) -> dict[str, str]:
        page = render(self._result, self._sections)
        return exhibit_files(self._sections) | {"report.html": page, "result.json": json_text(self._json())}


@dataclass(frozen=True, repr=False)
class Model(Evaluation):
    """A learned rule and what it is worth, as `Coda.fit` and `load` return it. Print it for a summary.

    Quote `honest_value` and `gains`. `value` is measured on the rows that chose the rule, so it is optimistic.

    Examples
    --------
    >>> import pandas as pd
    >>> from coda_spark import Coda
    >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
    >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
    >>> model.rule.predict(pd.DataFrame({"age": [40, 80]})).tolist()
    [0, 1]
    >>> round(model.honest_value.estimate), model.gains.one_arm["0"].low > 0
    (4, True)
    """

    _result: FitResult

    @property
    def rule(self) -> Rule:
        """The rule, which has `predict` and `to_sql`, and prints as readable text."""
        assert self._view.rule is not None
        return self._view.rule

    @property
    def honest_value(self) -> Value | None:
        """The rule's value, less the optimism of its search. None if rows are too few, or `honest` is false."""
        return self._result.honest_value

    @property
    def firmness(self) -> Firmness | None:
        """How much the rule changes from one half-sample to another. None if the search was not repeated."""
        return self._result.firmness

    def predict(self, frame: Any, *, force: bool = False) -> NDArray[Any]:
        """Return the advised arm for each row, as `rule.predict` does, after the check that `transform` makes.

        Parameters
        ----------
        frame : pandas or polars frame, or Arrow table
            The patients to advise. For a Spark frame, use `transform`.
        force : bool
            As in `transform`.

        Returns
        -------
        numpy.ndarray
            For each row, an arm as the training data spelt it. A row that the check leaves with no advice has None,
            and a `UserWarning` says why.

        Examples
        --------
        >>> import pandas as pd
        >>> from coda_spark import Coda
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
        >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
        >>> model.predict(pd.DataFrame({"age": [40, 80]})).tolist()
        [0, 1]
        """
        arms, warnings = checked_arms(self.rule, frame, force=force)
        warn(warnings)
        return arms

    def transform(self, frame: Any, *, explain: bool = False, force: bool = False) -> Any:
        """Return the frame with the column "recommended" added, after a check of the rule's columns.

        Parameters
        ----------
        frame : a pandas, polars, Spark or pandas-on-Spark frame, or an Arrow table
            The patients to advise. A row with a code for unknown gets no advice.
        explain : bool
            Whether to add each row's leaf, its reason and the rule's fingerprint.
        force : bool
            Whether to advise all the same where the check fails. Without it, another unit, a column gone null, levels
            spelt otherwise or an empty frame raises `InputError`.

        Returns
        -------
        A frame of the kind that was given.

        Examples
        --------
        >>> import pandas as pd
        >>> from coda_spark import Coda
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
        >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
        >>> model.transform(pd.DataFrame({"age": [40, 80]}))
           age  recommended
        0   40            0
        1   80            1
        """
        advice = advise(self.rule, frame, whole=False, explain=explain, force=force)
        warn(advice.warnings)
        return advice.frame

    def effects(self, frame: Any, *, arm: Any = None, versus: Any = None, force: bool = False) -> Any:
        """Return the conditional average treatment effect for each patient, with an interval.

        It is the mean outcome on `arm` less that on `versus`, among patients with the same covariates, whatever the
        `direction`. The intervals are Bayesian: they cover on average over patients, and not for each one.

        Parameters
        ----------
        frame : a pandas, polars, Spark or pandas-on-Spark frame, or an Arrow table
            The patients, with every covariate of the fit. They are checked as in `transform`.
        arm, versus : labels of the treatment
            With two arms either may be left out. Without both, it is the second label against the first.
        force : bool
            As in `transform`.

        Returns
        -------
        pandas.DataFrame or pyspark.sql.DataFrame
            `estimate`, `low` and `high` for each row, under the frame's index. A frame on Spark gets a Spark frame,
            with these added to its own columns. There is no number where an exception bars either arm.

        Examples
        --------
        >>> import pandas as pd
        >>> from coda_spark import Coda
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
        >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
        >>> model.effects(pd.DataFrame({"age": [40, 80]})).estimate.round(1).tolist()
        [-2.0, 3.0]
        """
        model = self._effect_model
        found = effects_for(model, frame, model.places(arm, versus), force=force)
        warn(found.warnings)
        return found.frame

    @cached_property
    def _effect_model(self) -> EffectModel:
        return self._read_effects("This model")

    def _read_effects(self, origin: str) -> EffectModel:
        from coda_spark.results.effects.stored import effects_from_json  # it loads SciPy

        return effects_from_json(self._result.patient_effects, origin)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, rule.json, rule.sql, report.html, and the report's tables and figures as files.

        Parameters
        ----------
        folder : str or path
            A local folder. If it holds the rule that the fit was given as `against`, only a better one replaces it.

        Examples
        --------
        >>> import glob, tempfile, pandas as pd
        >>> from coda_spark import Coda
        >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
        >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(folder)
        ...     sorted(glob.glob("r*", root_dir=folder))
        ['report-figures', 'report-tables', 'report.html', 'result.json', 'rule.json', 'rule.sql']
        """
        target = prepare_for_result(Folder.local(folder), MODEL_FILES)
        keep_rule_in_service(target, self._json().get("against"), self)
        target.publish(self._files())

    def _files(self) -> dict[str, str]:
        rule_files = {"rule.json": json_text(rule_to_json(self.rule)), "rule.sql": self.rule.to_sql() + "\n"}
        return rule_files | super()._files()


def load(folder: str | PathLike[str]) -> Model:
    """Return the model that `Model.save` or the `fit` command wrote, in this release or any earlier one.

    Parameters
    ----------
    folder : str or path
        A local folder. Only its result.json is read, and `InputError` is raised if that is no whole model.

    Returns
    -------
    Model

    Examples
    --------
    >>> import tempfile, pandas as pd
    >>> from coda_spark import Coda
    >>> trial = pd.DataFrame({"age": [40, 40, 80, 80] * 50, "drug": [0, 1] * 100, "score": [3, 1, 2, 5] * 50})
    >>> model = Coda(covariates=["age"], treatment="drug", outcome="score", resamples=0).fit(trial)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(folder)
    ...     load(folder) == model
    True
    """
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Give load the model's folder, which holds result.json.")
    path = Path(folder) / "result.json"
    stored = read_json(path)
    check_version(stored, RESULT_FORMAT, str(path))
    if stored.get("kind") == "evaluation":
        raise InputError(f"{path} holds an evaluation, not a model. Load a folder that fit or save wrote.")
    try:
        model = Model(FitResult.read(migrate(stored), f"{path} is damaged", "Restore the file, or fit again."))
        for rule in (stored["rule"], stored["primary_only"]["rule"]):
            rule_from_json(rule, str(path))
        if stored.get("patient_effects") is not None:
            model._read_effects(str(path))
        repr(model)  # finds parts that are each valid and do not agree, such as counts with no primary
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as fault:
        cause = f"it lacks {fault}" if isinstance(fault, KeyError) else "a part has the wrong type"
        raise InputError(f"{path} is damaged: {cause}. Restore the file, or fit again.") from None
    return model
