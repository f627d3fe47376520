"""The schema of a result, which the printout, result.json and the report all read. Start at `Result`."""
# ruff: noqa: RUF012  (pydantic copies a default for each instance)

from dataclasses import asdict
from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from coda_spark.cells import Label
from coda_spark.schemas.averages import AverageEffects, Grouping, Survival
from coda_spark.schemas.base import Schema
from coda_spark.schemas.baseline import Baseline
from coda_spark.schemas.estimates import (
    Allocation,
    Comparison,
    Firmness,
    Gains,
    Intervals,
    Sensitivity,
    SourceReport,
    Value,
    doc,
)
from coda_spark.schemas.heterogeneity import Heterogeneity
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.network import Network

RESULT_FORMAT = 3  # the newest that this release reads

# What each key of `Result.assuming` takes for granted.
_ALIKE = (
    "like patients on the same treatment have the same mean intermediates at each source as in the primary, and the "
    "same distribution of any that the outcome follows by a curve"
)
ASSUMPTIONS = {
    "robust": "Assumes nothing of the sources, and holds however they differ.",
    "effects": "Assumes that the treatment's effects at the sources and in the primary scatter alike about one mean, "
    "whatever their levels.",
    "he": f"Assumes that {_ALIKE}.",
    "ho": f"Assumes that all samples are of one population, and that {_ALIKE}.",
}


class Record(Schema):
    """A table of result.json. A key is left out while it has its default, and one from a later release is kept."""

    model_config = ConfigDict(extra="allow")


class RowCounts(Record):
    """Where every row of a source went. A row that is left out is counted under the first reason that applies."""

    rows_read: Annotated[int, Field(alias="read"), doc("The rows left out, and those used.")]
    filtered: Annotated[int, doc("Rows left out by `where`.")]
    ineligible: Annotated[int, doc("Rows left out by `eligible`, if it is set.")] = 0
    missing_treatment: Annotated[int, doc("Rows left out for a missing treatment.")]
    missing_outcome: Annotated[int, doc("Rows left out for a missing outcome. Those that are adjusted for are used.")]
    zero_weight: Annotated[int | None, doc("Rows left out for a weight of 0. Only with `weight`.")] = None
    copies: Annotated[int, doc("Rows left out because an earlier sample has them, if there are any.")] = 0
    used: Annotated[int, doc("Rows used.")]
    patients: Annotated[int, doc("Their distinct ids.")]
    training_rows: Annotated[int, doc("Rows that trained the nuisance models.")]
    arms: Annotated[dict[str, int], doc("Used rows in each arm.")]
    missing: Annotated[dict[str, int], doc("Missing values in each column.")]
    clipped_propensities: Annotated[int, doc("Rows in which some arm's propensity is below the clip.")]


class Balance(Record):
    """An arm's mean of a covariate less that of the others who may get the arm, in standard deviations."""

    before: Annotated[float, doc("Before weighting. Of the covariate's levels and its missing flag, the largest.")]
    after: Annotated[float, doc("The same after inverse-propensity weighting.")]


class ArmOverlap(Record):
    """How well the patients on one arm stand for their whole sample."""

    rows: Annotated[int, doc("The rows given the arm.")]
    effective_rows: Annotated[float, doc("Kish's effective sample size under inverse-propensity weights.")]
    clipped_propensities: Annotated[int, doc("Rows, of any arm, whose propensity for this arm is below the clip.")]
    balance: Annotated[dict[str, Balance] | None, doc("For each covariate that varies. Null under 10 rows.")]


class Benefit(Record):
    """The gain of a leaf's arm over the best other arm."""

    estimate: Annotated[float, doc("The mean difference of the scores, less any optimism. Positive is better.")]
    se: Annotated[float, doc("Its standard error.")]
    in_sample: Annotated[bool, doc("Whether it is optimistic: these rows chose the rule, and nothing allows for it.")]
    low: Annotated[float | None, doc("The lower end of its confidence interval.")] = None
    high: Annotated[float | None, doc("The upper end.")] = None


class LeafReport(Record):
    """A leaf of a tree, or an arm of any other rule, in the primary alone."""

    where: Annotated[str, doc("The leaf in words, under raw names.")]
    recommend: Annotated[Label, doc("Its arm.")]
    rows: Annotated[int, doc("Its rows.")]
    arms: Annotated[dict[str, int], doc("How many of them were given each arm.")]
    benefit: Annotated[Benefit | None, doc("The gain over the arm `over`. Null unless both arms have 5 rows.")]
    over: Annotated[Label | None, doc("The best other arm among those with 5 rows in the leaf.")]
    exception: Annotated[bool, doc("True for an exception's leaf. Those come first, and have no benefit.")] = False


class ColumnSummary(Record):
    """One covariate, in figures that each rest on k patients: `mask_below`, and at least 10."""

    missing: Annotated[int, doc("Patients with no value.")]
    percentiles: Annotated[dict[str, float] | None, doc("For a number, those of 10, 25, 50, 75 and 90.")] = None
    levels: Annotated[dict[str, int] | None, doc("For a category, the patients at each level that has k.")] = None
    other: Annotated[int | None, doc("For a category, the patients at all other levels together.")] = None


class SampleSummary(Record):
    """The covariates of the rows that trained the models, with one row for each patient."""

    patients: Annotated[int, doc("How many are described.")]
    sampled: Annotated[bool, doc("False for all patients, and true for a hashed sample, above `row_limit`.")]
    columns: Annotated[dict[str, ColumnSummary], doc("An entry for each covariate.")]


class SiteReport(Record):
    """A source that keeps its rows. Its counts have noise, and 0 may mean fewer than `min_count`."""

    min_count: Annotated[int | None, doc("The fewest patients behind anything that it sent. Null if it sent nothing.")]
    silent: Annotated[bool, doc("Whether it failed to answer in some round.")]


class Input(Record):
    """Where a command read a source, and how."""

    location: Annotated[str, doc("Its path, address or table.")]
    format: Annotated[str, doc("Its format.")]
    where: Annotated[str | None, doc("The filter on its rows, or null.")]
    files: Annotated[int | None, doc("The number of its files.")] = None
    version: Annotated[int | None, doc("The version of a Delta table.")] = None
    csv: Annotated[Json | None, doc("What was detected of a CSV file.")] = None
    excel: Annotated[Json | None, doc("What was detected of a workbook.")] = None
    special_missing: Annotated[dict[str, int] | None, doc("The special missing codes in each column.")] = None
    attrition: Annotated[Json | None, doc("For a table that `cohort` wrote, its record of attrition.")] = None


class LevelGain(Record):
    """What the best tree of one depth gains over the best of one level less. Positive is better."""

    depth: Annotated[int, doc("The depth, from 1 up.")]
    gain: Annotated[float, doc("The gain by the rewards that were searched.")]
    held_out: Annotated[Value | None, doc("The honest gain. Null unless 10 patients change their arm.")]
    kept: Annotated[bool, doc("Whether the rule reaches that depth.")]


class Screening(Record):
    """The covariates of a search that was screened, and so not exact."""

    covariates: Annotated[int, doc("How many the rule was allowed.")]
    kept: Annotated[list[str], doc("The names of those that were searched.")]


class SearchReport(Record):
    """How the rule was found."""

    rewards: Annotated[Literal["effects", "scores"] | None, doc("What the rule was searched on. Null if unknown.")]
    iterations: Annotated[int, doc("The rounds of a search on scores. On effects it is 0.")]
    stable: Annotated[bool, doc("Whether the last round changed no patient's arm.")]
    binned: Annotated[bool, doc("Whether a search on scores ran over bins.")]
    quieted_by: Annotated[list[str], doc("The sources with whose help noise was taken off what was searched.")]
    levels: Annotated[list[LevelGain], doc('For each depth. Empty for a linear rule, and under `rewards = "scores"`.')]
    screened: Annotated[Screening | None, doc("Only if the search was screened.")] = None


class PrimaryOnlyResult(Record):
    """The same analysis with no auxiliary data."""

    value: Annotated[Value, doc("The value on all rows.")]
    rule: Annotated[Json | None, doc("As in rule.json. Null for an evaluated expression or function.")]


class PrimaryOnlyFit(PrimaryOnlyResult):
    """The same fit with no auxiliary data."""

    honest_value: Annotated[Value | None, doc("The value less its optimism, or null.")]


class OutcomeWords(Record):
    """How to speak of the outcome. The defaults are for one that is observed.

    In each text, $name stands for the outcome's label, $with_unit for that and its unit, $unit for the unit as it
    follows a number, and $one for the label of the value 1. For a time to an event, $time and $event name those, and
    $for and $within go before a time, and $early lists the `intermediates`. `quantity` follows both "mean" and "the
    average of".
    """

    quantity: Annotated[str, doc("What a value is the mean of, or the whole name of a chance.")] = "$with_unit"
    is_chance: Annotated[bool, doc("Whether `quantity` names a chance.")] = False
    event: Annotated[str, doc('The end of "10 in 100 patients have".')] = "$name\u00a0=\u00a0$one"
    assumption: Annotated[str, doc("What is assumed of outcomes that were not seen in full.")] = ""
    intermediates: Annotated[list[str], doc("The intermediates that informed the primary's censored times.")] = []
    censored_by: Annotated[list[str], doc("Those of them that censoring was found to depend on.")] = []
    states: Annotated[dict[str, str], doc("A heading for each state in `follow_up`.")] = {"recorded": "Recorded"}


class Result(Record):
    """What a fit and an evaluation both record. It holds no patient's row."""

    format_version: Annotated[int, doc("That of its rule, or 1 if it holds none.")]
    kind: Annotated[Literal["model", "evaluation"], doc('"model" from `fit`, or "evaluation".')]
    value: Annotated[Value, doc("The mean outcome under the rule. From `fit` it is in-sample.")]
    gains: Annotated[Gains | None, doc("The gains over each arm for all and over the care given, or null.")]
    assuming: Annotated[dict[str, Intervals], doc("The value and gains under `robust`, `effects`, and `he` or `ho`.")]
    primary_only: Annotated[PrimaryOnlyResult, doc("The value and the rule with no auxiliary data.")]
    sensitivity: Annotated[Sensitivity | None, doc("What would overturn each gain, if there are gains.")] = None
    allocation: Annotated[Allocation | None, doc("The figures under `costs` or `cap`.")] = None
    average_effects: Annotated[AverageEffects | None, doc("Each arm's mean, and each contrast.")] = None
    survival: Annotated[Survival | None, doc("For a time to an event, each arm's adjusted curve.")] = None
    subgroups: Annotated[list[Grouping], doc("The effects, and the rule's gains, in groups of patients.")] = []
    against: Annotated[Comparison | None, doc("The comparison with a rule in service or a guideline.")] = None
    heterogeneity: Annotated[Heterogeneity | None, doc("Whether the effect varies, and with what.")] = None
    network: Annotated[Network | None, doc("The gains by site, if more than one has the outcome.")] = None
    findings: Annotated[list[str], doc("What the data show, in sentences.")]
    warnings: Annotated[list[str], doc("Reasons for doubt, in sentences.")]
    sources: Annotated[dict[str, SourceReport], doc("What each auxiliary source gave.")]
    sites: Annotated[dict[str, SiteReport], doc("An entry for each source that keeps its rows.")] = {}
    rows: Annotated[dict[str, int], doc("For each source, `primary` among them, the rows used.")]
    counts: Annotated[dict[str, RowCounts], doc("For each source that was read, where its rows went.")]
    follow_up: Annotated[dict[str, dict[str, int]], doc("Each arm's rows by what is known of their outcome.")] = {}
    overlap: Annotated[dict[str, dict[str, ArmOverlap]], doc("By arm, for the primary and each source that may lend.")]
    leaves: Annotated[list[LeafReport], doc("An entry for each leaf of a tree, or each arm of any other rule.")]
    covariates: Annotated[dict[str, SampleSummary], doc("An entry for each source that was read.")]
    baseline: Annotated[Baseline | None, doc("Table 1, and the propensities. Null if an arm is too small.")] = None
    outcome: Annotated[OutcomeWords | None, doc("The words for an outcome that is not simply observed.")] = None
    binary_outcome: Annotated[bool, doc("Whether the outcome's values are 0 and 1.")]
    labels: Annotated[dict[str, Json], doc("For each column that has any, its `name`, `unit` and `values`.")]
    settings: Annotated[Json, doc("Every setting as it took effect.")]
    versions: Annotated[dict[str, str], doc("The versions of coda-spark, Python and the libraries.")]
    inputs: Annotated[dict[str, Input], doc("Each source as it was read. From the commands only.")] = {}
    engine: Annotated[str | None, doc('"in process" or "Spark". From the commands only.')] = None
    started: Annotated[str | None, doc("The start, in UTC. From the commands only.")] = None
    seconds: Annotated[dict[str, float], doc("The time of each stage before writing. From the commands only.")] = {}

    def to_json(self) -> Json:
        """Return the content of result.json."""
        sources = {name: asdict(source) for name, source in self.sources.items()}  # these keep their defaults too
        return self.model_dump(by_alias=True, exclude_defaults=True) | {"sources": sources}


class EvaluationResult(Result):
    """The value of a rule that was given."""

    sql: Annotated[str | None, doc("The rule, if it was given as an expression.")] = None


class FitResult(Result):
    """A learned rule, and its value."""

    primary_only: Annotated[PrimaryOnlyFit, doc("The values and the rule with no auxiliary data.")]
    honest_value: Annotated[Value | None, doc("The rule's value less its optimism, or null.")]
    held_out_patients: Annotated[int, doc("The primary patients that the honest value is measured on.")]
    half_samples: Annotated[
        int | None, doc("How many searches measured the optimism. An honest value without it is from before 0.3.0.")
    ] = None
    search: Annotated[SearchReport, doc("What the rule was searched on, and what each level gains.")]
    firmness: Annotated[Firmness | None, doc("How firm the rule is. Null if the search was not repeated.")]
    rule: Annotated[Json, doc("The rule, as in rule.json.")]
    patient_effects: Annotated[Json | None, doc("The model behind `effects`, with a version of its own.")] = None


class ReportedSettings(Record):
    """Those of a result's `settings` that decide its wording. One that was not recorded is taken to be off."""

    covariates: list[str]
    treatment: str
    intermediates: list[str]
    outcome: str
    direction: str
    method: str
    alpha: float
    weight: str | None = None
    costs: dict[str, float] = {}
    cap: dict[str, float] = {}
    max_shift: dict[str, float] = {}
    rewards: str | None = None
    honest: bool = False
    preset: str | None = None
    learners: Json = {}
    folds: int = 1
    missing_outcome: str = "drop"
    missing_treatment: str | None = None
    rule_covariates: list[str] = []
    basis: str = "linear"
    depth: int = 2
    min_leaf: int = 1
    mask_below: int = 11  # but small counts are always masked
