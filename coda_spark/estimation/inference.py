"""Values and gains on the outcome's own scale, with confidence intervals that are widened where events are few."""

from __future__ import annotations

import math
from dataclasses import dataclass

from coda_spark.data.dataset import Dataset
from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.intervals import FEW_EVENTS, for_two_values, half_width, se_of_difference, wald
from coda_spark.estimation.outcomes.outcome import Outcome, OutcomeScale
from coda_spark.estimation.valuation import Valuation
from coda_spark.schemas.estimates import Gains, Value
from coda_spark.schemas.settings import Settings


@dataclass(frozen=True)
class Inference:
    """Turns the calibrated means of a `Valuation` into estimates with confidence intervals."""

    scale: OutcomeScale
    centre: float  # was taken off the outcome before scoring
    seen_share: float  # of the primary's rows. One whose outcome was not seen cannot have shown an event
    arms: tuple[str, ...]
    alpha: float
    sign: int  # times an outcome, higher is better
    is_sampled_unevenly: bool

    @staticmethod
    def of(outcome: Outcome, primary: Dataset, centre: float, settings: Settings) -> Inference:
        scale, seen_share = outcome.scale(primary.profile), 1 - outcome.unseen_rows(primary.profile) / primary.rows
        arms, has_weights = primary.encoding.arms, settings.weight is not None
        return Inference(scale, centre, seen_share, arms, settings.alpha, settings.sign, has_weights)

    def value(self, valuation: Valuation, offset: float = 0.0) -> Value:
        """Return the mean outcome under the rule, plus `offset`."""
        fit = valuation.value
        value = self.mean(fit.estimate + (self.centre + offset), fit.se, self.patients_behind(valuation), fit.bias)
        return self.less(value, fit.optimism)

    def less(self, mean: Value, optimism: float) -> Value:
        """Return a mean less its optimism, which never takes it or its limits beyond what the outcome can be."""
        least, most = self.scale.two_values or self.scale.like_two_values or (-math.inf, math.inf)
        value = mean.less(optimism)
        low, high = max(value.low, min(mean.low, least)), min(value.high, max(mean.high, most))
        return Value(min(max(value.estimate, low), high), mean.se, low, high)

    def patients_behind(self, valuation: Valuation) -> float:
        """Return the most effective patients that a value's interval may count on."""
        if self.is_sampled_unevenly and valuation.leaves.followed[1:].min() >= FEW_EVENTS:
            return math.inf  # the rarer value may have been sampled at a higher rate
        return float(valuation.effective_patients[0])

    def mean(self, estimate: float, se: float, effective_patients: float, bias: float) -> Value:
        """Return any mean outcome with its interval, which allows for a bias of up to `bias`."""
        alpha, patients = self.alpha, effective_patients * self.seen_share
        low, high = wald(estimate, se, alpha)
        if ends := self.scale.two_values:
            low, high = for_two_values(estimate, se, alpha, ends, patients)
        elif ends := self.scale.like_two_values:
            limits = low, high, *for_two_values(estimate, se, alpha, ends, patients)
            low, high = min(limits), max(limits)
        for_shifts = half_width(se, bias, alpha) - half_width(se, 0, alpha)
        return Value(estimate, se, low - for_shifts, high + for_shifts)

    def gains(self, valuation: Valuation) -> Gains:
        """Return the rule's gain over each arm for all, and over the care that was given."""
        *one_arm, over_care = map(self.gain, valuation.differences, valuation.effective_patients[1:].tolist())
        return Gains(dict(zip(self.arms, one_arm, strict=True)), over_care)

    def gain(self, difference: Calibration, effective_patients: float) -> Value:
        """Return a difference between two values, signed so that positive is better."""
        estimate, se = self.sign * difference.estimate + 0.0, self.guarded_se(difference.se, effective_patients)
        margin = half_width(se, difference.bias, self.alpha)
        return Value(estimate, se, estimate - margin, estimate + margin).less(self.sign * difference.optimism)

    def guarded_se(self, se: float, patients: float) -> float:
        """Return the standard error of a difference, raised so that an arm with no events does not look noiseless."""
        ends = self.scale.two_values or self.scale.like_two_values
        return se_of_difference(se, self.scale.crude_mean, ends, patients * self.seen_share) if ends else se
