"""Valuations as figures on the user's scale, and the reasons to doubt their intervals."""

from collections.abc import Iterator
from itertools import compress

from coda_spark.data.study import Survey
from coda_spark.estimates import Gains, Value
from coda_spark.fitting.valuing import Valuation
from coda_spark.inference.intervals import for_two_values, se_of_difference, wald
from coda_spark.inference.lending import MIN_PATIENTS

_FEW_EFFECTIVE = 20  # patients
_PATIENTS_PER_SQUARED_SKEW = 20  # with fewer, a 95% interval loses more than a point or two of coverage
_SURPRISING = 0.005


def value_of(found: Survey, valuation: Valuation, centre: float) -> Value:
    estimate, se, alpha = valuation.value.estimate + centre, valuation.value.se, found.settings.alpha
    if ends := _two_values(found):
        return Value(estimate, se, *for_two_values(estimate, se, alpha, ends, float(valuation.effective_patients[0])))
    return Value(estimate, se, *wald(estimate, se, alpha))


def gains_of(found: Survey, valuation: Valuation) -> Gains:
    gains = []
    for difference, patients in zip(valuation.differences, valuation.effective_patients[1:].tolist(), strict=True):
        estimate, se = found.settings.sign * difference.estimate + 0.0, guarded_se(found, difference.se, patients)
        gains.append(Value(estimate, se, *wald(estimate, se, found.settings.alpha)))
    return Gains(dict(zip(found.encoding.arms, gains[:-1], strict=True)), gains[-1])


def guarded_se(found: Survey, se: float, patients: float) -> float:
    """Of a difference between arms. An arm that happened to have no events would otherwise look free of noise."""
    ends = _two_values(found)
    return se_of_difference(se, found.profiles[0].numbers["y"].mean, ends, patients) if ends else se


def _two_values(found: Survey) -> tuple[float, float] | None:
    outcome = found.profiles[0].numbers["y"]
    return (outcome.low, outcome.high) if len(outcome.values or ()) == 2 else None


def about_interval(found: Survey, valuation: Valuation, rule: str) -> Iterator[str]:
    outcome, leaves, effective = found.settings.outcome, valuation.leaves, valuation.effective_patients
    if _two_values(found):
        if (rarer := leaves.followed[1:].min()) < MIN_PATIENTS:
            yield (
                f"Of the primary patients whose treatment followed {rule}, only {rarer} had the rarer value of "
                f"{outcome!r}. That is too few for a dependable interval."
            )
    elif valuation.patients < _PATIENTS_PER_SQUARED_SKEW * leaves.skewness**2:
        yield (
            f"A few patients with an extreme {outcome!r} or weight dominate the value of {rule}, so its interval "
            "misses more often than stated. Consider capping the outcome, or a log scale."
        )
    if effective[0] < _FEW_EFFECTIVE:
        yield f"The value of {rule} rests on {effective[0]:.0f} effective patients: too few for a dependable interval."
    elif valuation.differences and (thin := list(compress(found.labels, effective[1:-1] < _FEW_EFFECTIVE))):
        yield f"The gains over {thin} rest on under {_FEW_EFFECTIVE} effective patients, and are not dependable."


def about_borrowing(valuation: Valuation, what: str) -> Iterator[str]:
    """Only for rules that these rows did not choose."""
    if valuation.value.p_value < _SURPRISING:
        yield (
            f"For the patients and arms behind {what}, the samples differ more than chance allows "
            f"(p < {_SURPRISING}). Borrowing may have biased it: prefer the primary-only figure."
        )
