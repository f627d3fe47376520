"""The first screen, of the page and of a notebook's cell: what to do, and how sure that is."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coda_spark.results.report.against import comparison
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, listed
from coda_spark.results.report.redacting import redacted, without_group_size
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.source_table import outcomes_used
from coda_spark.results.report.values import ON_AVERAGE
from coda_spark.results.report.wording import rule_sentences
from coda_spark.rules.exceptions import RuleWithExceptions
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.settings import PRIMARY

Headline = tuple[str, str, str, str]  # a title, an estimate, its interval, and what they mean


class Summary(NamedTuple):
    title: str
    advice: list[str]
    basis: str
    verdict: str
    supported: bool
    headlines: Sequence[Headline]
    caveat: str
    warnings: list[str]


def summary(view: ResultView) -> Summary:
    result, verdict, supported = view.result, "", False
    headlines: Sequence[Headline] = ()
    if view.estimates_withheld:
        verdict = f"The estimates are withheld, because they rest on fewer than {view.mask.limit:,} patients."
    elif not (view.quoted and result.gains):
        verdict = "There is no honest value, so nothing here shows that the rule helps. Treat it as an idea to test."
    else:
        # A choice rests on the gains net of costs, over the arms that everyone may get.
        gains = (result.allocation.net_gains if result.allocation else None) or result.gains
        one_arm = {arm: gain for arm, gain in view.shown_gains(gains.one_arm).items() if view.cap(arm) == 1}
        verdict, supported = _verdict(view, one_arm)
        verdict += "" if supported and len(view.advised_arms) > 1 else _who_responds(view)
        headlines = _headlines(view, view.quoted, one_arm, gains.given_care)
    return Summary(
        f"{'Learned' if view.fit else 'Evaluated'} rule for {view.glossary.name(view.settings.treatment)}",
        [without_group_size(view, sentence) for sentence in rule_sentences(view)],
        _basis(view),
        verdict,
        supported,
        headlines,
        _caveat(view, has_value=bool(headlines)),
        redacted(view, view.warnings),
    )


def _basis(view: ResultView) -> str:
    text = f"{'Learned from' if view.fit else 'Measured on'} {view.rows(PRIMARY)} {view.unit} in the primary data"
    text += ", less those for whom the rule cannot be valued" * view.has_unvalued_rows
    text += f", with help from {listed(view.helpers)}." if view.helpers else "."
    text += f" {outcomes_used(view)}".rstrip()
    if view.stored_rule and "column" in view.stored_rule.get("tree", ()):
        text += " The tree below says where a missing value leads."
    return text + (f" Run on {view.result.started[:10]}." if view.result.started else "")


def _caveat(view: ResultView, *, has_value: bool) -> str:
    text = ""
    if has_value and view.fit:
        patients = view.mask.count(view.fit.held_out_patients)
        text = (
            f"“Honest” means measured for the rule above on {patients} patients, less the optimism that comes of "
            "choosing it on the same patients. "
        )
        if view.fit.half_samples is None:
            text = (
                f"“Honest” means measured on {patients} patients, each under a rule that was learned in the same way "
                "without them. The rule above may do a little better or worse than those did. "
            )
    elif has_value:
        text = "These figures hold only if these patients played no part in choosing the rule. "
    elif not view.estimates_withheld:
        why = "There are too few patients for one." if view.settings.honest else "This run did not measure one."
        text = f"An honest value is one that allows for the rule having been chosen on the same patients. {why} "
    if has_value and view.borrowed and view.settings.method == "effects":
        text += f"The treatment's effects are taken to vary alike at all sites. {ON_AVERAGE} "
    if view.knows_propensity:
        return f"{text}Each patient's chance of each treatment was stated, as in a randomised trial."
    return (
        f"{text}Unless treatment was randomised, any estimate assumes that the recorded characteristics cover every "
        "reason for a treatment that also bears on the outcome. No data can check that."
    )


def _who_responds(view: ResultView) -> str:
    """Return a sentence if the effect is shown to vary, lest an unproven or a simple rule be taken to deny it."""
    found, alpha = view.result.heterogeneity, view.settings.alpha
    if not found or found.p > alpha:
        return ""
    clear = [name for name, each in found.modifiers.items() if each.adjusted_p <= alpha]
    how = f"with {view.glossary.name(clear[0])}" if clear else "between patients"
    return f" The effect of treatment does vary {how}."


def _verdict(view: ResultView, one_arm: Mapping[str, Value | None]) -> tuple[str, bool]:
    """Return a sentence on whether the rule beats every single arm, and whether it does."""
    net = ", net of costs" if view.settings.costs else ""
    if len(view.advised_arms) == 1:
        but = "Apart from its exceptions, the" if isinstance(view.rule, RuleWithExceptions) else "The"
        same = f"{but} rule gives all these patients the same treatment, so it does not personalise care."
        if not one_arm or not all(one_arm.values()):
            return same, False
        chosen = view.arm_name(next(iter(view.advised_arms)))
        if rivals := [view.arm_name(arm) for arm, gain in one_arm.items() if gain and gain.low <= 0]:
            return f"The data do not show that {chosen} is better than {listed(rivals, 'or')}{net}. {same}", False
        beaten = listed(list(map(view.arm_name, one_arm)))
        return f"On average, {chosen} is estimated to do better than {beaten}{net}. {same}", True
    if not one_arm:
        return "Every treatment has a cap, so there is no single one to compare the rule with.", False
    if unbeaten := {arm: gain.low for arm, gain in one_arm.items() if gain and gain.low <= 0}:
        closest = view.arm_name(min(unbeaten, key=unbeaten.__getitem__))
        doubt = f"The data do not show that the rule is better than giving everyone {closest}{net}."
        least, best = min((gain.estimate, arm) for arm, gain in one_arm.items() if gain)
        simpler = f" By the estimates, {view.arm_name(best)} for all does as well, and is simpler."
        return doubt + simpler * (least <= 0), False
    if not all(one_arm.values()):
        return "There are too few patients to compare the rule with every single treatment.", False
    free = " that has no cap" if min(map(view.cap, view.arms())) < 1 else ""
    return f"The rule is estimated to do better than giving everyone any one treatment{free}{net}.", True


def _headlines(
    view: ResultView, quoted: Value, one_arm: Mapping[str, Value | None], over_care: Value
) -> list[Headline]:
    """Return the figures that open the page: the value, and its gains over the closest arm, care and any rival."""
    words, binary, costs = view.outcome, view.result.binary_outcome, view.settings.costs
    decimals = decimals_for([quoted.se])

    def gain_over(name: str, gain: Value) -> Headline:
        rises, size = (gain.estimate > 0) == (words.better == "higher"), abs(gain.estimate)
        if gain.low <= 0 <= gain.high:
            meaning = "The interval includes zero: there may be no gain."
        elif costs:
            meaning = "Costs are counted against the outcome."
        elif binary and size < 0.995:
            among = 100 if size >= 0.01 else 1000
            meaning = (
                f"About {among * size:.2g} {'more' if rises else 'fewer'} in {among:,} patients have {words.event}."
            )
        else:
            meaning = f"The average is {'higher' if rises else 'lower'} under the rule."
        if gain.high < 0:
            meaning += (
                " Rules learned in this way did worse."
                if view.fit and view.fit.half_samples is None
                else " The rule does worse."
            )
        title = f"{'Net gain' if costs else 'Gain'} over {name}"
        return title, *estimate_and_interval(gain, decimals, signed=True), meaning

    meaning = f"The {words.value('average of')} under the rule."
    if binary and 0.005 < quoted.estimate < 0.995:
        meaning = f"About {100 * quoted.estimate:.0f} in 100 patients have {words.event} under the rule."
    meaning += f" {words.better.capitalize()} is better."
    title = "Honest value" if view.fit else "Value of the rule"
    figures = [(title, *estimate_and_interval(quoted, decimals, signed=False), meaning)]
    if shown := {arm: gain for arm, gain in one_arm.items() if gain}:
        # The closest arm is the one that the verdict names, or else the best treatment for all.
        closest = min(shown, key=lambda arm: (min(shown[arm].low, 0), shown[arm].estimate))
        figures.append(gain_over(f"{view.arm_name(closest)} for all", shown[closest]))
    figures.append(gain_over("the care that was given", over_care))
    if (against := view.result.against) and against.gain and (compared := comparison(view, against)).gain:
        # A gain may exclude zero and still fail the gate, so the verdict stands in for its meaning.
        figures.append((*gain_over(compared.rival, against.gain)[:3], compared.verdict))
    return figures
