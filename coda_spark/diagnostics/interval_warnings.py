"""Warnings about a confidence interval: few events, skewed scores, and samples that disagree."""

from collections.abc import Iterator
from itertools import compress

from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.intervals import half_width
from coda_spark.estimation.outcomes.outcome import OutcomeScale
from coda_spark.estimation.valuation import Valuation

_FEW_EFFECTIVE = 20  # patients
_PATIENTS_PER_SQUARED_SKEW = 20  # with fewer, a 95% interval loses more than a point or two of coverage
_SURPRISING = 0.005


def interval_warnings(
    valuation: Valuation, rule: str, scale: OutcomeScale, encoding: Encoding, *, poor_overlap: bool
) -> Iterator[str]:
    """Yield one warning at most, of the gravest sign that the quoted interval rests on too few patients."""
    outcome, leaves, effective = encoding.layout.names["y"], valuation.leaves, valuation.effective_patients
    rarer, events = leaves.followed[1:].min(), leaves.followed[0] - leaves.followed[2]
    may_be_skewed = not (scale.two_values or poor_overlap)  # poor overlap skews the scores, but has its own warning
    if scale.two_values and rarer < MIN_PATIENTS:
        yield (
            f"Of the primary patients whose treatment followed {rule}, only {rarer} had the rarer value of "
            f"{outcome!r}. That is too few for a dependable interval."
        )
    elif not scale.two_values and scale.below_the_top and events < MIN_PATIENTS:
        yield (
            f"Of the primary patients whose treatment followed {rule}, only {events} {scale.below_the_top}. "
            "That is too few for a dependable interval."
        )
    elif effective[0] < _FEW_EFFECTIVE:
        yield f"The value of {rule} rests on {effective[0]:.0f} effective patients: too few for a dependable interval."
    elif may_be_skewed and valuation.patients < _PATIENTS_PER_SQUARED_SKEW * leaves.skewness**2:
        capped = "the outcome or the weights" if "w" in encoding.layout.names else "the outcome"
        yield (
            f"A few patients with an extreme {outcome!r} or weight dominate the value of {rule}, so its interval "
            f"misses more often than stated. Consider capping {capped}, or a log scale."
        )
    elif valuation.differences and (thin := list(compress(encoding.labels, effective[1:-1] < _FEW_EFFECTIVE))):
        yield f"The gains over {thin} rest on under {_FEW_EFFECTIVE} effective patients, and are not dependable."


def borrowing_warnings(valuation: Valuation, what: str) -> Iterator[str]:
    """Yield a warning if the controls' means differ beyond chance, and beyond what a search could make of chance."""
    fit = valuation.value
    moved = abs(fit.estimate - fit.alone[0]) - abs(fit.optimism)
    by_chance = half_width(max(fit.alone[1] ** 2 - fit.se**2, 0) ** 0.5, 0, _SURPRISING)
    if fit.p_value < _SURPRISING and (not fit.optimism or moved > by_chance):
        yield (
            f"For the patients and arms behind {what}, the samples differ more than chance allows "
            f"(p < {_SURPRISING}). Borrowing may have biased it: prefer the primary-only figure."
        )
