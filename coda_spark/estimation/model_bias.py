"""The bias that the models' errors leave. It stays while the standard error shrinks with every row."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from coda_spark.data.encoding import Encoding
from coda_spark.data.source import PRIMARY
from coda_spark.estimation.valuation import Valuation
from coda_spark.nuisance.corrections.remaining_bias import RemainingBias

_REMEDY = "Add a covariate that states the pattern, such as the score or the rule by which treatment was chosen."
_RIVALS = 0.5  # standard errors


def bias_to_allow_for(remaining_bias: Mapping[str, RemainingBias], name: str = PRIMARY) -> float:
    """Return a sample's remaining bias if it rivals the standard error, and else 0. Intervals widen by it."""
    left = remaining_bias.get(name)
    return left.bias if left and left.standard_errors > _RIVALS else 0.0


def bias_warnings(
    remaining_bias: Mapping[str, RemainingBias], lenders: Collection[str], valuation: Valuation, encoding: Encoding
) -> Iterator[str]:
    value = valuation.value
    for name, left in remaining_bias.items():
        if name != PRIMARY and name not in lenders:
            continue
        times = left.standard_errors
        if name == PRIMARY:
            bias, models = left.bias, "the outcome and the treatment"
            # Borrowing narrows an interval and leaves this bias. It is of a difference, which has two values' noise.
            times = max(times, bias / max(np.sqrt(2) * value.se, 1e-300))
        else:  # the controls' bias reaches the value as their noise does
            borrowed = np.sqrt(max(float(value.rho @ value.beta), 0) / valuation.patients)
            bias, models = times * borrowed, f"the intermediates and of who is in {name}"
            times = bias / max(value.se, 1e-300)
        if times > _RIVALS:
            is_allowed_for = name == PRIMARY and bias_to_allow_for(remaining_bias) > 0
            yield f"{_missed(encoding, models, left, bias, times, is_allowed_for)} {_REMEDY}"


def completion_bias_warnings(left: RemainingBias, encoding: Encoding) -> Iterator[str]:
    if (times := left.standard_errors) > _RIVALS:
        missed = _missed(encoding, "the outcome and of who is lost to follow-up", left, left.bias, times)
        yield f"{missed} Add a covariate that states the pattern, or raise row_limit."


def _missed(
    encoding: Encoding, models: str, left: RemainingBias, bias: float, times: float, is_allowed_for: bool = False
) -> str:
    names = [repr(encoding.covariates[column]) for column in left.where]
    return (
        f"The models of {models} miss a pattern that they share, in {', '.join(names) or 'many covariates'}. "
        f"It may bias the value and the gains by about {bias:.2g}, or {times:.1f} standard errors, so the "
        f"intervals {'are widened by that estimate' if is_allowed_for else 'may not hold'}."
    )
