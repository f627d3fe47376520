"""What the data show of a rule, in sentences. These are results, and no reason to doubt the result."""

from collections.abc import Iterator

from coda_spark.data.eligibility import Eligibility
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.valuation import Valuation
from coda_spark.rules.exceptions import STATED
from coda_spark.schemas.estimates import Firmness
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.settings import Settings

_UNSUPPORTED = "The data do not support personalising treatment"
_PROMISING = "Personalising treatment is promising, and not yet proven"


def advised(valuation: Valuation) -> set[int]:
    """Return the arms that the rule gives some patient, other than by an exception."""
    leaves = list(zip(valuation.leaf_arms, valuation.leaves.given, strict=True))[valuation.diversions :]
    return {arm for arm, given in leaves if given.any()}


def exception_findings(eligibility: Eligibility) -> Iterator[str]:
    for each in eligibility.exceptions.contraindications:
        why = each.why(f"arm {eligibility.encoding.arms[each.arm]!r}")
        if each.reason != STATED:
            why += ", so the data say nothing of it for them"
        yield f"Where {each.who(Glossary())}, {why}. That arm for all means for all who may get it."


def personalising_findings(
    deciding: Valuation, firmness: Firmness | None, inference: Inference, settings: Settings, *, varies: bool
) -> Iterator[str]:
    """Yield a finding unless the rule beats every arm that all may get. That needs no allowance for several tests.

    Where the effect is shown to vary, a rule that is estimated to gain is a lead to follow, and not a false trail.
    """
    arms, gains = inference.arms, inference.gains(deciding).one_arm
    doubts = {arm: gain for arm, gain in gains.items() if gain.low <= 0 and settings.cap.get(arm, 1) == 1}
    if len(given := advised(deciding)) == 1:
        but = ", apart from its exceptions" if deciding.diversions else ""
        unsettled = " Which arm is best is not settled: half-samples often choose another."
        finding = f"{_UNSUPPORTED}: the rule gives everyone {arms[given.pop()]!r}{but}."
        yield finding + (unsettled if firmness and not firmness.firm else "")
    elif doubts:
        arm, gain = min(doubts.items(), key=lambda each: each[1].low)
        is_promising = varies and all(each.estimate > 0 for each in doubts.values())
        verdict = _PROMISING if is_promising else _UNSUPPORTED
        yield (
            f"{verdict}: the rule is not shown to beat giving everyone {arm!r} (gain {gain.estimate:.3g}, "
            f"interval {gain.low:.3g} to {gain.high:.3g}){', net of costs' if settings.costs else ''}."
        )
