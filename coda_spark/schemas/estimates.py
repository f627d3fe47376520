"""The estimates in a result. Each is both an attribute of a model and a table of result.json."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from coda_spark.cells import Label
from coda_spark.errors import InputError


def doc(description: str) -> Any:
    """Return the annotation that describes a key of result.json, for its JSON schema and its reference page."""
    return Field(description=description)


@dataclass(frozen=True)
class Value:
    """An estimate for the primary population, with its confidence interval."""

    estimate: Annotated[float, doc("The point estimate.")]
    se: Annotated[float, doc("Its standard error.")]
    low: Annotated[float, doc("The lower end of its confidence interval, at the level 1 - `alpha`.")]
    high: Annotated[float, doc("The upper end.")]

    def less(self, optimism: float) -> "Value":
        """Return this with its optimism taken off. The interval keeps its other end, since there may be none."""
        return Value(self.estimate - optimism, self.se, self.low - max(optimism, 0), self.high - min(optimism, 0))


@dataclass(frozen=True)
class Gains:
    """How much better the mean outcome is under the rule. Positive is better, whatever `direction` is."""

    one_arm: Annotated[dict[str, Value], doc("For each arm, the gain over giving it to everyone.")]
    given_care: Annotated[Value, doc("The gain over the care that was given.")]


@dataclass(frozen=True)
class Intervals:
    """The rule, valued under one assumption about the auxiliary sources."""

    value: Annotated[Value, doc("The value on all rows, which for a fit is in-sample.")]
    honest_value: Annotated[Value | None, doc("That value less its optimism. Only a fit has one.")]
    gains: Annotated[Gains | None, doc("The gains, which for a fit are less their optimism.")]


@dataclass(frozen=True)
class Check:
    """One of the guard's tests that a source is like the primary."""

    passed: Annotated[bool, doc("Whether no difference was found. False with too few patients.")]
    p_value: Annotated[float | None, doc("The p-value of the test. Null with too few patients.")]
    difference: Annotated[float | None, doc("The source less the primary, in the comparison that weighed most.")]
    detail: Annotated[str, doc("That comparison in words.")]


@dataclass(frozen=True)
class Distance:
    """How far a source's fitted mean of an intermediate lies from the primary's."""

    root_mean_square: Annotated[float, doc("The root mean square of their difference.")]
    divergence: Annotated[float, doc("Its square over the sum of the two residual variances.")]


@dataclass(frozen=True)
class SourceReport:
    """What an auxiliary source gave to the rule and to the value. One that is not `used` may still inform the rule."""

    used: Annotated[bool, doc('Whether the guard let it lend to the intervals of "he" or "ho".')]
    lends: Annotated[dict[str, list[str]], doc("For each arm, the intermediates that it lends to the value.")]
    checks: Annotated[dict[str, Check], doc('Of `intermediates`, and under "ho" of `covariates`.')] = field(
        default_factory=dict
    )
    distances: Annotated[dict[str, Distance], doc("For each intermediate.")] = field(default_factory=dict)
    informs: Annotated[dict[str, float], doc("The rule's weight on the source's effect on each intermediate.")] = field(
        default_factory=dict
    )
    lacks: Annotated[dict[str, list[str]], doc("The `covariates`, `intermediates` and `arms` that it lacks.")] = field(
        default_factory=dict
    )
    lent: Annotated[bool, doc('Whether it changed the intervals of "he" or "ho".')] = False
    curve: Annotated[Check | None, doc("The check of a curve by which the outcome follows the intermediates.")] = None
    curved: Annotated[list[str], doc("The intermediates whose curve it may lend, which needs a like spread too.")] = (
        field(default_factory=list)
    )
    has_outcome: Annotated[bool, doc("Whether it has the outcome, which was then used.")] = False
    informs_variation: Annotated[float, doc("Its outcome's weight in who responds. Like sources' add to about 1.")] = (
        0.0
    )
    informs_average: Annotated[float, doc("Its outcome's weight in the average effect that the rule rests on.")] = 0.0
    unused_outcome: Annotated[str, doc("Why its outcome was not used, if it has one or seems to.")] = ""
    weight: Annotated[float, doc('Its largest share in any gain or value under "effects", from 0 to 1.')] = 0.0


@dataclass(frozen=True)
class Threshold:
    """A numeric split of the rule, and where the searches on half-samples put it."""

    column: Annotated[str, doc("The covariate.")]
    threshold: Annotated[float, doc("Where the rule splits it.")]
    share: Annotated[float, doc("The share of half-samples that split it near there.")]
    low: Annotated[float | None, doc("The 10th percentile of their thresholds, or null.")]
    high: Annotated[float | None, doc("The 90th percentile, or null.")]


@dataclass(frozen=True)
class Firmness:
    """How much the rule changes when the search is repeated on half-samples of the patients."""

    resamples: Annotated[int, doc("How many half-samples were searched.")]
    agreement: Annotated[float, doc("The share of patients who keep their arm, on average.")]
    firm: Annotated[bool, doc("Whether the rule counts as firm. If not, there is a warning or a finding.")]
    covariates: Annotated[dict[str, float], doc("For each covariate, the share of half-samples whose rule uses it.")]
    thresholds: Annotated[list[Threshold], doc("An entry for each numeric split.")]
    leaves: Annotated[list[float | None], doc("`agreement` in each leaf from the left. Null under `mask_below` rows.")]


@dataclass(frozen=True)
class Change:
    """A leaf of the rule in service, or an arm of the guideline, and a leaf of the new rule that differ in arm."""

    rows: Annotated[int, doc("The primary's rows in both leaves.")]
    was: Annotated[Label, doc("The arm of the rule in service.")]
    now: Annotated[Label, doc("The arm of the new rule.")]
    was_where: Annotated[str, doc("The leaf of the rule in service, in words.")]
    now_where: Annotated[str, doc("The leaf of the new rule, in words.")]


@dataclass(frozen=True)
class Comparison:
    """A rule against the one in service, or against a guideline, which is SQL or a function."""

    rule: Annotated[str, doc("The fingerprint of the rule in service. Empty for a guideline.")]
    value: Annotated[Value, doc("Its value on all rows.")]
    gain: Annotated[Value | None, doc("The paired gain over it, net of costs. A fit's is honest, or else null.")]
    better: Annotated[bool, doc("Whether the new rule passes the gate.")]
    changed: Annotated[float, doc("The share of the primary's rows whose arm would change.")]
    changes: Annotated[list[Change], doc("Where the arm would change, the largest group first.")]
    sql: Annotated[str | None, doc("The guideline, if it is an expression.")] = None


@dataclass(frozen=True)
class Point:
    """The honest value of the rule that one cap gives."""

    cap: Annotated[float, doc("The cap on the arm's share.")]
    share: Annotated[float, doc("The share of patients given the arm.")]
    value: Annotated[Value, doc("The honest value, before costs.")]
    gain: Annotated[Value, doc("Its gain over a cap of 0.")]


@dataclass(frozen=True)
class Curve:
    """The honest value as a function of one arm's cap."""

    arm: Annotated[str, doc("The arm whose cap is varied.")]
    points: Annotated[list[Point], doc("An entry for each cap. Caps that give the same share show once.")]


@dataclass(frozen=True)
class Allocation:
    """Who gets which arm under `costs` or `cap`, and what that is worth."""

    shares: Annotated[dict[str, float], doc("The share of the primary's population to whom the rule gives each arm.")]
    net_value: Annotated[Value | None, doc("The quoted value, net of costs. Null without `costs`.")]
    net_gains: Annotated[Gains | None, doc("The gains, net of costs. Null without `costs`.")]
    curve: Annotated[Curve | None, doc("The value at other caps, or null.")]


@dataclass(frozen=True)
class Tipping:
    """How large the violation of an assumption must be to overturn a gain."""

    estimate: Annotated[float, doc("The size at which the gain may be zero.")]
    interval: Annotated[float, doc("The size at which its confidence interval reaches zero.")]


@dataclass(frozen=True)
class Bounds:
    """Under hidden confounding a gain lies from `least` to `most`, with the confidence interval `low` to `high`."""

    least: float
    most: float
    low: float
    high: float


@dataclass(frozen=True)
class Scale:
    """The scale `sigma nu` of the bias that hidden confounding can bring to a gain."""

    estimate: Annotated[float, doc("The estimate of `sigma nu`.")]
    se: Annotated[float, doc("Its standard error.")]
    correlation: Annotated[float, doc("Its correlation with the gain's estimate.")]

    def bounds(self, gain: Value, factor: float) -> Bounds:
        """Return the gain plus and minus `factor * sigma nu`, and an interval that allows for the noise in both."""

        def margin(side: int) -> float:
            spread, end = factor * self.se, gain.high if side > 0 else gain.low
            quantile = abs(end - gain.estimate) / gain.se if gain.se else 0.0
            return quantile * math.sqrt(max(gain.se**2 + spread**2 + 2 * side * self.correlation * gain.se * spread, 0))

        least, most = gain.estimate - factor * self.estimate, gain.estimate + factor * self.estimate
        return Bounds(least, most, least - margin(-1), most + margin(1))


@dataclass(frozen=True)
class GainSensitivity:
    """The hidden confounding, and the unseen shift at a source, that would overturn one gain."""

    gain: Annotated[Value, doc("The gain, net of any costs.")]
    confounding: Annotated[Tipping | None, doc("A confounder's strength. Null with known propensities.")]
    shift: Annotated[dict[str, Tipping], doc("A shift in each intermediate that the gain borrows through.")]
    scale: Annotated[Scale | None, doc("The scale of a confounder's bias. Null with known propensities.")]

    def bounds(self, outcome: float, treatment: float) -> Bounds:
        """Return the bounds on this gain under a hidden confounder of a given strength.

        Parameters
        ----------
        outcome, treatment : float
            The shares that the confounder explains of what the covariates leave of each, from 0 to below 1.

        Returns
        -------
        Bounds
            `least` and `most` are the gain -/+ `sigma nu sqrt(outcome * treatment / (1 - treatment))`. `low` and
            `high` also allow for chance.

        Examples
        --------
        A model has one for each gain, such as `model.sensitivity.given_care`. This one is made up:

        >>> sensitivity = GainSensitivity(Value(1.0, 0.25, 0.5, 1.5), None, {}, Scale(2.0, 0.0, 0.0))
        >>> sensitivity.bounds(outcome=0.25, treatment=0.2)
        Bounds(least=0.5, most=1.5, low=0.0, high=2.0)
        """
        if not (0 <= outcome < 1 and 0 <= treatment < 1):
            raise InputError("A confounder's strengths are shares of a variance. Give each as 0 or more, and below 1.")
        return (self.scale or Scale(0, 0, 0)).bounds(self.gain, math.sqrt(outcome * treatment / (1 - treatment)))


@dataclass(frozen=True)
class Strength:
    """How strong a measured covariate is as a confounder, as a benchmark for a hidden one."""

    column: Annotated[str, doc("The covariate.")]
    outcome: Annotated[float, doc("The share that it explains of what the other covariates leave of the outcome.")]
    treatment: Annotated[float, doc("The same for the treatment.")]
    both: Annotated[float, doc("The equal pair of shares that would bias as much.")]


@dataclass(frozen=True)
class Sensitivity:
    """How wrong the two assumptions that no data can check may be, before a gain is lost."""

    one_arm: Annotated[dict[str, GainSensitivity], doc("For the gain over giving everyone each arm.")]
    given_care: Annotated[GainSensitivity, doc("For the gain over the care that was given.")]
    strongest: Annotated[list[Strength], doc("Up to three covariates, the strongest confounders that were measured.")]
