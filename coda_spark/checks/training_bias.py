"""The bias that the models' errors leave. It stays while the standard error shrinks with every row."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from coda_spark.corrections.remainder import Remainder
from coda_spark.data.source import PRIMARY
from coda_spark.data.survey import Survey
from coda_spark.inference.valuation import Valuation

_RIVALS = 0.5  # standard errors


def about_bias(
    found: Survey, remainders: Mapping[str, Remainder], lenders: Collection[str], valuation: Valuation
) -> Iterator[str]:
    value = valuation.value
    for name, left in remainders.items():
        if name != PRIMARY and name not in lenders:
            continue
        # Where patients have several rows, the value's own standard error shows how far those are copies.
        clustering = np.clip(value.se * np.sqrt(valuation.leaves.powers[0]) / left.noise.mean(), 1, left.repeats**0.5)
        times = left.standard_errors / (clustering if name == PRIMARY else left.repeats**0.5)
        bias, models = left.bias, "the outcome and the treatment"
        if name != PRIMARY:  # the controls' bias reaches the value as their noise does
            borrowed = np.sqrt(max(float(value.rho @ value.beta), 0) / valuation.patients)
            bias, models = times * borrowed, f"the intermediates and of who is in {name}"
            times = bias / max(value.se, 1e-300)
        if times > _RIVALS:
            names = [repr(found.settings.covariates[column]) for column in left.where]
            yield (
                f"The models of {models} miss a pattern that they share, in {', '.join(names) or 'many covariates'}. "
                f"It may bias the value and the gains by about {bias:.2g}, or {times:.1f} standard errors, so the "
                f"intervals may not hold. {_remedy(found)}"
            )


def _remedy(found: Survey) -> str:
    if not found.settings.every_row:
        return "Set every_row = true, so that all rows correct the models."
    return "Add a covariate that states the pattern, such as the score or the rule by which treatment was chosen."
