"""The settings of a fit. Each is declared once, here: `help(Coda)` and the reference page are made from this class."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PlainValidator, StrictBool, ValidationInfo, field_validator, model_validator

from coda_spark.errors import InputError, did_you_mean, nearest
from coda_spark.schemas import setting_types as kinds
from coda_spark.schemas.base import Schema
from coda_spark.schemas.glossary import Glossary, read_glossary
from coda_spark.schemas.learners import KNOWN, Learners, read_learners
from coda_spark.schemas.migrations.job import REMOVED_SETTINGS
from coda_spark.schemas.setting_types import Column, Columns, Converted, between

PRIMARY = "primary"  # the name of the sample that has the outcome
_MOST_SUBGROUPS = 50
_NOT_BY_SITE = "Leave it out there: the rule must serve at a new site, and the result has each site's gains already."
PAPER_DEFAULTS = {
    "method": "he",
    "missing_outcome": "drop",
    "rewards": "scores",
    "min_leaf": 1,
    "max_iterations": 1,
    "resamples": 0,
    "folds": 1,
    "guard": False,
}


class Settings(Schema):
    """The keywords of `Coda`, which are also the keys at the top of a job file."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    covariates: Columns
    """The columns that were measured before treatment."""
    treatment: Column
    """The column of the treatment, with 2 to 20 labels of any type."""
    intermediates: Columns = ()
    """Numeric or boolean columns that were measured after treatment. A source without the outcome lends these, and
    they inform censored and missing outcomes."""
    outcome: Column
    """A numeric or boolean column of the primary, and of any source that has it."""
    id: Column | None = None
    """The patient's key. Rows that share it share a fold, and count as one unit in every standard error."""
    site: Column | None = None
    """The column that says at which site of a network each row is. The rule never tests it, even if it is listed in
    `covariates`. Without `primary_site`, all rows are the primary, and the rule is for them all."""
    primary_site: kinds.Code | None = None
    """With `site`: the site that the rule is for. The table's other sites become auxiliary sources."""

    event: Column | None = None
    """For an `outcome` that is a time to an event: the column that is 1 for the event and 0 for a censoring."""
    event_values: kinds.EventValues | None = None
    """The values of `event` that are the event, such as `[2]` or `["Dead"]`. Every other is a censoring."""
    horizon: kinds.Duration | None = None
    """With `event`: the time up to which follow-up counts, in the units of the outcome."""
    measure: Converted[Literal["restricted_mean", "survival", "risk"] | None] = None
    """With `event`: what is valued. `"restricted_mean"`, the default, is the mean time up to the horizon. `"survival"`
    and `"risk"` are the shares of patients without and with the event by then."""
    landmarks: kinds.Landmarks = Field(default={})
    """With `event`: the time by which an intermediate is settled, as in `{ relapse = 730 }`. It informs censored times
    from then on, and censoring may depend on it. For one that is not listed, this is worked out from the data."""
    missing_outcome: Converted[Literal["adjust", "drop"]] = "adjust"
    """Whether rows without an outcome or a treatment are adjusted for (`"adjust"`), or just left out (`"drop"`)."""
    missing_treatment: Converted[Literal["by_arm", "by_outcome"] | None] = None
    """What decides, beside the covariates, who lacks the treatment: `"by_arm"` or `"by_outcome"`. It is needed only if
    those rows fared otherwise than like patients."""
    missing_codes: kinds.MissingCodes = Field(default={})
    """For each column, its codes for unknown, which are read as missing: `{ wbc = [-1], drug = ["UNK"] }`. An empty
    list says that all its values are real."""
    weight: Column | None = None
    """A column of sampling weights."""
    eligible: kinds.Eligible | None = None
    """Who is eligible, as a condition like those of `never`: `"age >= 18 AND NOT pregnant"`. Other rows are left out of
    every source, and by every site that keeps its rows."""

    costs: kinds.Costs = Field(default={})
    """For each arm, its cost in the units of the outcome."""
    cap: kinds.Caps = Field(default={})
    """For each arm, the largest share of patients who may get it, from 0 to 1. It is for trees only."""
    never: kinds.Contraindications = Field(default={})
    """For each arm, who must not get it, as a condition in SQL: `{ drug = "egfr < 30 OR pregnant" }`."""
    subgroups: kinds.Subgroups = ()
    """The groups in which effects and the rule's gains are reported: a list of covariates or of conditions as in
    `never`, or a table that names them: `{ old = "age >= 65" }`."""
    max_shift: kinds.Shifts = Field(default={})
    """The intervals of `"he"` and `"ho"` hold if a source's mean intermediates are off by up to this. It is one number,
    or a table with one for each intermediate."""

    categorical: Columns = ()
    """The covariates whose numbers are codes. Text and booleans need not be listed."""
    ordered: kinds.Orders = Field(default={})
    """The covariates whose levels have an order, lowest first: `{ grade = ["none", "mild", "severe"] }`. A level that
    is not listed is refused. An ordered pandas `Categorical` need not be listed."""
    labels: Annotated[Converted[Glossary], PlainValidator(read_glossary)] = Field(default={}, validate_default=True)
    """The clinician's words for columns, units and arms, for the printout and the report. Each column has a name, or a
    table of `name`, `unit` and `values`: `{ bun = { name = "blood urea nitrogen", unit = "mg/dL" } }`."""

    direction: Converted[Literal["maximize", "minimize"]] = "maximize"
    """Whether to `"maximize"` or `"minimize"` the outcome. Values stay on the outcome's own scale."""
    method: Converted[Literal["robust", "effects", "he", "ho", "primary"]] = "robust"
    """What the quoted intervals assume of the sources. `"robust"`: nothing. `"effects"`: their effects scatter about
    the primary's. `"he"`: like patients have like intermediates. `"ho"`: that, and one population.
    `"primary"`: no source is read."""
    preset: Converted[Literal["paper"] | None] = None
    """`"paper"` is the published method, which changes some defaults. A setting that you state overrides it. It takes
    no `event`, `weight` or `missing_outcome = "adjust"`."""

    rule: Converted[Literal["tree", "linear"]] = "tree"
    """The kind of rule to learn: a decision `"tree"`, or a `"linear"` score for each arm."""
    basis: Converted[Literal["linear", "interactions", "quadratic"]] = "linear"
    """The terms of a linear rule: the covariates (`"linear"`), their products too (`"interactions"`), or their
    products and squares too (`"quadratic"`)."""
    rewards: Converted[Literal["effects", "scores"]] = "effects"
    """What the rule is searched on. `"effects"`: smoothed estimates of each patient's treatment effect, which sources
    may inform. `"scores"`: the doubly robust scores themselves."""
    rule_covariates: Columns = ()
    """The covariates that the rule may test, which are all of them unless stated. The others still adjust for
    confounding, and may set an exception."""
    depth: Annotated[int, between(1, 3)] = 2
    """The depth of a tree: 1, 2 or 3. With `rewards = "effects"` it is a ceiling, and all may get one arm."""
    min_leaf: Annotated[int, between(1, 10**12)] = 20
    """The fewest primary rows in a leaf."""
    max_iterations: Annotated[int, between(1, 100)] = 5
    """The most rounds of calibration and search, with `rewards = "scores"`. At most 100."""
    resamples: Annotated[int, between(0, 1000)] = 20
    """How many half-samples of the patients the search is repeated on, to say how firm the rule is. At most 1,000, and
    0 turns it off."""

    folds: Annotated[int, between(1, 50)] = 5
    """The number of folds for cross-fitting. At most 50, and 1 turns it off."""
    alpha: kinds.Alpha = 0.05
    """Confidence intervals have the level `1 - alpha`."""
    seed: Annotated[int, between(0, 2**32 - 1)] = 0
    """The seed for folds, samples and learners."""
    row_limit: Annotated[int, between(100, 10**8)] = 100_000
    """The driver takes at most this many primary rows, and as many auxiliary rows in all, to train the nuisance models.
    Above it every row is still scored, and counts in the search, the checks and the values."""
    learners: Converted[Learners] = Field(default={}, validate_default=True)
    """What fits the nuisance models: `"auto"` (the default), `"linear"`, `"forest"` or `"boosting"` for all, or a table
    with any of the keys `outcome`, `intermediates`, `propensity`, `auxiliary_propensity`, `sampling` and `censoring`.
    There a value may also be a scikit-learn estimator, and `propensity` a table of each arm's known probability."""

    guard: StrictBool = True
    """Whether a source that fails a check of comparability is kept from lending to the intervals of `"he"` and
    `"ho"`."""
    honest: StrictBool = True
    """Whether a fit also measures the optimism of its search, and gives the value and the gains less that."""
    require_sources: StrictBool = False
    """If true, the run fails when an auxiliary source is refused or has nothing to lend to the value."""
    require_better: StrictBool = False
    """If true, a fit, or an evaluation with `against`, fails and writes nothing unless its rule is shown to be better.
    The folder of the rule in service is protected without it."""
    mask_below: Annotated[int, between(1, 10**6)] = 11
    """The report masks smaller counts, and a rule pools levels with fewer patients."""

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def sign(self) -> int:
        """Times an outcome, higher is better."""
        return 1 if self.direction == "maximize" else -1

    @property
    def adjusts(self) -> bool:
        """For outcomes and treatments that are missing."""
        return self.missing_outcome == "adjust"

    @property
    def named_subgroups(self) -> dict[str, str]:
        """Each covariate or condition of `subgroups` by its name, which in a list is itself."""
        return dict(self.subgroups) if isinstance(self.subgroups, dict) else {each: each for each in self.subgroups}

    @property
    def shared_columns(self) -> list[str]:
        """Those that are read from every source."""
        names = *self.covariates, self.treatment, *self.intermediates, self.id, self.weight
        return [name for name in names if name is not None]

    @property
    def outcome_columns(self) -> dict[str, str]:
        """Those in which the outcome is recorded, by the setting that names each."""
        names = {"outcome": self.outcome, "event": self.event}
        return {setting: name for setting, name in names.items() if name is not None}

    @property
    def primary_columns(self) -> list[str]:
        """Those that are read from the primary alone."""
        names = dict.fromkeys([*self.outcome_columns.values(), *self.learners.propensity_columns.values()])
        return [name for name in names if name not in self.shared_columns]

    @property
    def site_columns(self) -> list[str]:
        """That of the sites, if there is one. It is read from the first table alone."""
        return [] if self.site is None else [self.site]

    @property
    def labelled_columns(self) -> tuple[str, ...]:
        """Those that a result may name, and so that may have a label."""
        return (*self.covariates, self.treatment, *self.intermediates, self.outcome, *self.site_columns)

    def to_json(self) -> dict[str, Any]:
        plain = {name: list(value) if isinstance(value, tuple) else value for name, value in self}
        for name in ("ordered", "missing_codes"):
            plain[name] = {column: list(levels) for column, levels in getattr(self, name).items()}
        return plain | {"labels": self.labels.to_json(), "learners": self.learners.to_json()}

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in the defaults that depend on another setting. None stands for a setting's default."""
        stated = {}
        for name, value in given.items():
            if name in REMOVED_SETTINGS:
                raise InputError(
                    f"The setting {name!r} was removed: a fit now always does as its default did. Leave it out."
                )
            if value is not None or name not in cls.model_fields:
                stated[name] = list(value) if isinstance(value, Iterator) else kinds.python_scalar(value)
        if stated.keys() <= cls.model_fields.keys():  # or else one of them may be there, misspelt
            for name in ("covariates", "treatment", "outcome"):
                if name not in stated:
                    raise InputError(f"The setting {name!r} is missing. Name the {name} as the primary table does.")
        for name in ("covariates", "categorical") if isinstance(stated.get("site"), str) else ():
            stated |= {name: _less(stated[name], stated["site"])} if name in stated else {}
        defaults = {"rule_covariates": stated.get("covariates", ())}
        if "event" in stated:
            defaults["measure"] = "restricted_mean"
        return defaults | (PAPER_DEFAULTS if "preset" in stated else {}) | stated

    @field_validator("learners", mode="wrap")
    @classmethod
    def _with_preset_learners(cls, given: object, validate: Any, info: ValidationInfo) -> Learners:
        return read_learners(given, validate, paper=info.data.get("preset") == "paper")

    @field_validator("max_shift", mode="before")
    @classmethod
    def _for_each_intermediate(cls, given: Any, info: ValidationInfo) -> dict[str, Any]:
        intermediates = info.data.get("intermediates", ())
        if isinstance(given, Mapping) and not given:
            return {}
        if not intermediates:
            raise InputError("The setting 'max_shift' is about intermediates, and none is named. Leave it out.")
        sizes = given if isinstance(given, Mapping) else dict.fromkeys(intermediates, given)
        for name in sizes:
            if name not in intermediates:
                raise InputError(f"max_shift lists {name!r}, which is no intermediate. {nearest(name, intermediates)}")
        for name in intermediates:
            if name not in sizes:
                raise InputError(f"max_shift has no size for {name!r}. Give one, or 0 if no site can differ in it.")
        return {name: sizes[name] for name in intermediates}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        _check_roles(self)
        _check_combinations(self)
        _check_labels(self)
        _check_subgroups(self)
        return self


def _less(listed: Any, column: object) -> Any:
    """Return a list of columns without this one. What is no list stays as it is, to be refused."""
    is_list = isinstance(listed, Collection) and not isinstance(listed, str | bytes | Mapping | set | frozenset)
    return [each for each in listed if not (isinstance(each, str) and each == column)] if is_list else listed


def read_settings(given: Mapping[str, Any]) -> Settings:
    """Return the settings with their defaults filled in, or raise an InputError about the first that is wrong."""
    if "propensity" in given:
        raise InputError(f"There is no setting 'propensity'. It is a key of learners, with a value such as {KNOWN}.")
    return Settings.read(given, None)


def _check_roles(settings: Settings) -> None:
    roles: dict[str, Sequence[str]] = {
        "treatment": [settings.treatment],
        **{setting: [name] for setting, name in settings.outcome_columns.items()},
        "id": [] if settings.id is None else [settings.id],
        "weight": [] if settings.weight is None else [settings.weight],
        "site": settings.site_columns,
        "intermediates": settings.intermediates,
        "covariates": settings.covariates,
    }
    taken: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if taken.setdefault(name, role) != role:
                raise InputError(f"The column {name!r} is in both {taken[name]} and {role}. Remove it from {role}.")
    used = [name for name, role in taken.items() if role != "id"]
    for name in settings.missing_codes:
        if name not in used:
            raise InputError(f"missing_codes lists {name!r}, which the job does not use. {nearest(name, used)}")
    for name in settings.landmarks:
        if name not in settings.intermediates:
            raise InputError(
                f"landmarks lists {name!r}, which is no intermediate. {nearest(name, settings.intermediates)}"
            )
    for name in settings.learners.propensity_columns.values():
        if (role := taken.get(name, "covariates")) != "covariates":
            raise InputError(f"The column {name!r} is in both {role} and learners.propensity. Name another column.")
    for setting in ("covariates", "rule_covariates"):
        if not getattr(settings, setting):
            raise InputError(f"The setting {setting!r} is empty. Name at least one column.")
    for setting in ("rule_covariates", "categorical", "ordered"):
        for name in getattr(settings, setting):
            if name == settings.site:
                raise InputError(f"{setting} lists {name!r}, which is the site. {_NOT_BY_SITE}")
            if name not in settings.covariates:
                raise InputError(
                    f"{setting} lists {name!r}, which is no covariate. {nearest(name, settings.covariates)}"
                )


def _check_combinations(settings: Settings) -> None:
    if settings.site is None and settings.primary_site is not None:
        raise InputError("The setting 'primary_site' needs 'site'. Name the column that says where each row is from.")
    if settings.rule == "tree" and settings.basis != "linear":
        raise InputError("The setting 'basis' has no effect on a tree. Set rule = \"linear\", or leave basis out.")
    if settings.event is None and settings.event_values:
        raise InputError("The setting 'event_values' needs 'event'. Name the column that holds those values.")
    if settings.event is not None and settings.horizon is None:
        raise InputError("The setting 'event' needs 'horizon'. Give the time up to which follow-up counts.")
    for name in ("horizon", "measure", "landmarks") if settings.event is None else ():
        if getattr(settings, name):
            raise InputError(
                f"The setting {name!r} is for a time to an event. Name the column that tells an event from a "
                f"censoring in 'event', or leave {name} out."
            )
    if settings.cap and settings.rule == "linear":
        raise InputError("The setting 'cap' is for trees. Set rule = \"tree\", or price the arm with costs instead.")
    if settings.paper and settings.method == "effects":
        raise InputError('preset = "paper" has no method = "effects". Leave out one of the two.')
    if settings.max_shift and settings.method == "primary":
        raise InputError("With method = \"primary\" nothing is borrowed, so leave the setting 'max_shift' out.")
    if settings.event is not None and hasattr(settings.learners.outcome, "predict_proba"):
        raise InputError(
            "With the setting 'event', the outcome is modelled on estimates, which have more than two values. "
            "Give a regressor in learners.outcome."
        )
    if settings.missing_treatment and not settings.adjusts:
        raise InputError("With missing_outcome = \"drop\" nothing is adjusted for, so leave 'missing_treatment' out.")
    modelled = {"event": settings.event, "missing_outcome": settings.adjusts, "weight": settings.weight}
    for name, is_set in modelled.items():
        if is_set and settings.paper:
            raise InputError(f'preset = "paper" has no models for the setting {name!r}. Leave out one of the two.')


def no_covariate(name: str, covariates: Sequence[str]) -> str:
    """Return the end of a message about a column that a subgroup or a condition names, with the remedy."""
    question = did_you_mean(name, covariates)
    return (
        f"{name!r:.80}, which is no covariate. {f'{question} If not, add' if question else 'Add'} it to covariates, so "
        "that it is read and adjusted for; rule_covariates can keep the rule off it."
    )


def _check_subgroups(settings: Settings) -> None:
    """A condition is read once the columns' types are known."""
    if len(settings.subgroups) > _MOST_SUBGROUPS:
        raise InputError(
            f"The setting 'subgroups' has over {_MOST_SUBGROUPS} entries. List those of the analysis plan."
        )
    for text in settings.named_subgroups.values():
        is_condition = re.search(r"[<>=(`]|\b(and|or|not|is|between)\b", text, re.IGNORECASE)
        if text == settings.site:
            raise InputError(f"subgroups lists {text!r}, which is the site. {_NOT_BY_SITE}")
        if text not in settings.covariates and not is_condition:
            raise InputError(f"subgroups lists {no_covariate(text, settings.covariates)}")


def _check_labels(settings: Settings) -> None:
    for name in settings.labels.entries:
        if name in Settings.model_fields and name not in settings.labelled_columns:
            raise InputError(
                f"labels lists {name!r}, which is a setting and no column. Key each label by its column's name. "
                "In a job file, settings go at the top, before any [section]."
            )
        if name not in settings.labelled_columns:
            raise InputError(
                f"labels lists {name!r}, which is no covariate, treatment, intermediate or outcome. "
                f"{nearest(name, settings.labelled_columns)}"
            )
