"""The average effects in a result: in all patients, over time, and in subgroups."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from coda_spark.schemas.estimates import Gains, Value, doc


@dataclass(frozen=True)
class RiskRatio:
    """One arm's risk over another's. Under `measure = "survival"` a risk is that of the event."""

    estimate: Annotated[float | None, doc("The ratio. Null if the other arm's risk is 0.")]
    se: Annotated[float | None, doc("Its standard error, or null.")]
    low: Annotated[float, doc("The lower end of its confidence interval.")]
    high: Annotated[float | None, doc("The upper end. Null is infinity.")]


@dataclass(frozen=True)
class NumberNeeded:
    """How many patients must get one arm in place of another, for one more good outcome. A negative number is harm."""

    estimate: Annotated[float | None, doc("One over the gain. Null is infinity.")]
    best: Annotated[float | None, doc("One over the largest gain in the difference's interval, or null.")]
    worst: Annotated[float | None, doc("One over the least. If the signs differ, the interval runs through infinity.")]


@dataclass(frozen=True)
class Contrast:
    """One arm against an earlier one."""

    arm: Annotated[str, doc("The later label.")]
    versus: Annotated[str, doc("The earlier label.")]
    difference: Annotated[Value, doc("The mean outcome under `arm` less that under `versus`, whatever `direction` is.")]
    p: Annotated[float, doc("The two-sided p-value of no difference.")]
    risk_ratio: Annotated[RiskRatio | None, doc("Null unless the outcome is a yes or no.")]
    number_needed: Annotated[NumberNeeded | None, doc("The number needed to treat. Null likewise.")]


@dataclass(frozen=True)
class AverageEffects:
    """What each arm does on average, from all rows, under the headline `method`."""

    means: Annotated[dict[str, Value], doc("The mean outcome if everyone got each arm.")]
    contrasts: Annotated[list[Contrast], doc("An entry for each pair of arms.")]
    as_permitted: Annotated[bool, doc("Whether exceptions give some patients another arm in place of the one named.")]
    borrowed: Annotated[bool, doc("Whether a source changed any of these.")]


@dataclass(frozen=True)
class Survival:
    """The share of patients without the event if everyone got each arm, from the primary alone."""

    times: Annotated[list[float], doc("Round times, up to the horizon.")]
    curves: Annotated[dict[str, list[Value]], doc("For each arm with `mask_below` patients, the share at each time.")]


@dataclass(frozen=True)
class Subgroup:
    """One group of the primary's patients. A figure that would rest on too few of them is left out."""

    name: Annotated[str, doc("The group in words.")]
    patients: Annotated[int, doc("Its patients who may get every arm. `means` and `contrasts` are of those.")]
    means: Annotated[dict[str, Value], doc("The mean outcome under each arm.")]
    contrasts: Annotated[list[Contrast], doc("An entry for each pair of arms.")]
    valued: Annotated[int, doc("Its patients, with those whom an exception covers. `gains` is of those.")]
    gains: Annotated[Gains | None, doc("The rule's gains, in a stated group or a sex. Otherwise null.")]


@dataclass(frozen=True)
class Interaction:
    """A test that the difference between two arms is the same in every group that shows it."""

    arm: Annotated[str, doc("The later label.")]
    versus: Annotated[str, doc("The earlier label.")]
    p: Annotated[float, doc("The p-value. It makes no allowance for other tests.")]


@dataclass(frozen=True)
class Grouping:
    """One way to divide the patients."""

    name: Annotated[str, doc("What divides them, in words.")]
    kind: Annotated[Literal["covariate", "risk", "leaves"], doc("A stated group or sex, baseline risk, or the rule.")]
    groups: Annotated[list[Subgroup], doc("An entry for each group.")]
    interactions: Annotated[list[Interaction], doc("An entry for each pair of arms that two groups show.")]
    covariates: Annotated[list[str], doc("Those that set a stated group or a sex.")] = field(default_factory=list)
