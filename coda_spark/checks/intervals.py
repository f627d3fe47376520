"""Values and gains on the outcome's own scale, with intervals that are widened where events are few."""

from coda_spark.data.recording import EVENT, REACHED
from coda_spark.data.survey import Survey
from coda_spark.inference.calibration import Calibration
from coda_spark.inference.intervals import for_two_values, half_width, se_of_difference, wald
from coda_spark.inference.valuation import Valuation
from coda_spark.results.estimates import Gains, Value


def value_of(found: Survey, valuation: Valuation, centre: float) -> Value:
    estimate = valuation.value.estimate + centre
    se = valuation.value.se
    alpha = found.settings.alpha
    low, high = wald(estimate, se, alpha)
    if ends := two_values(found):
        low, high = for_two_values(estimate, se, alpha, ends, float(valuation.effective_patients[0]))
    for_shifts = half_width(se, valuation.value.bias, alpha) - half_width(se, 0, alpha)
    return Value(estimate, se, low - for_shifts, high + for_shifts)


def gains_of(found: Survey, valuation: Valuation) -> Gains:
    by_rival = zip(valuation.differences, valuation.effective_patients[1:].tolist(), strict=True)
    gains = [gain_of(found, difference, patients) for difference, patients in by_rival]
    return Gains(dict(zip(found.encoding.arms, gains[:-1], strict=True)), gains[-1])


def gain_of(found: Survey, difference: Calibration, effective_patients: float) -> Value:
    estimate = found.settings.sign * difference.estimate + 0.0
    se = guarded_se(found, difference.se, effective_patients)
    margin = half_width(se, difference.bias, found.settings.alpha)
    return Value(estimate, se, estimate - margin, estimate + margin)


def guarded_se(found: Survey, se: float, patients: float) -> float:
    """Of a difference between arms. An arm that happened to have no events would otherwise look free of noise."""
    ends = two_values(found)
    return se_of_difference(se, _crude_mean(found), ends, patients) if ends else se


def _crude_mean(found: Survey) -> float:
    if not found.settings.horizon:
        return found.profiles[0].numbers["y"].mean
    reached, events = (found.profiles[0].recording.total(state) for state in (REACHED, EVENT))
    return reached / (reached + events)


def two_values(found: Survey) -> tuple[float, float] | None:
    if found.settings.horizon:
        return found.outcome_ends if found.settings.measure == "survival" else None
    return found.outcome_ends if len(found.profiles[0].numbers["y"].values or ()) == 2 else None
