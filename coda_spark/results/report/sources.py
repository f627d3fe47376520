"""Each auxiliary source: whether it was used and why, what it gave, and what it lacked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coda_spark.results.report.exhibits import Html, Section
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import listed
from coda_spark.results.report.redacting import Redactor
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import Check, SourceReport
from coda_spark.schemas.settings import PRIMARY

_QUESTIONS = {
    "intermediates": "Do similar patients on the same treatment have similar early results?",
    "covariates": "Is the mix of patients the same?",
}


class SourceWords(NamedTuple):
    name: str
    status: str
    tone: str  # the style of the status
    reason: str
    rows: Count | None = None  # None if it was not read
    contributions: Sequence[tuple[str, str]] = ()
    checks: Sequence[tuple[str, str, str]] = ()  # each question, its answer, and the detail


def sources_section(view: ResultView) -> Section | None:
    words = [_source(view, name, source) for name, source in view.result.sources.items()]
    return Section("sources", "Sources", [Html("sources.html", words)]) if words else None


def _source(view: ResultView, name: str, source: SourceReport) -> SourceWords:
    site = view.result.sites.get(name)
    if name not in view.result.counts:
        reason = "It did not answer." if site else "The analysis was set to use the primary data alone."
        return SourceWords(name, "Not used", "plain", reason)
    status, tone, reason = _guard_verdict(source)
    if source.used and not view.helped_value(name):
        status, tone, reason = "Not used", "plain", "Its early results did not make the estimates more precise."
        reason = "The quoted intervals assume nothing of it." if source.lent else reason
    if site:
        reason = "It did not answer the second request." if site.silent else reason
        reason += f" It kept its rows, and sent only summaries of {site.min_count} patients or more."
    if view.helped_rule(name) and not view.helped_value(name):
        status, tone = "Used for the rule only", "plain"
    redact = Redactor(view, name)
    checks = [_check(subject, check, view.glossed(redact(check.detail))) for subject, check in source.checks.items()]
    return SourceWords(name, status, tone, reason, view.rows(name), contributions(view, name), checks)


def _guard_verdict(source: SourceReport) -> tuple[str, str, str]:
    """Return the source's status as a lender to the value, the tone of that, and the reason."""
    failed = [check for check in source.checks.values() if not check.passed]
    if source.used and not source.checks:
        return "Used unchecked", "caution", "It was not compared with the primary data."
    if source.used and failed:
        reason = "It did not pass a check, and was used because the guard was off. The intervals may be wrong."
        return "Used despite a check", "caution", reason
    if source.used:
        return "Used", "good", "It passed the checks. They cannot see small differences."
    if any(check.p_value is not None for check in failed):
        return "Refused", "bad", "It differs from the primary data, so borrowing could bias the value."
    if failed:
        return "Refused", "bad", "Too few of its patients can be compared with the primary data."
    if "covariates" in source.lacks:
        reason = "Borrowing for the value compares patients on every characteristic, and it lacks some."
        return "Not used", "plain", reason
    return "Not used", "plain", "It has too few patients with usable early results to lend to the value."


def _check(subject: str, check: Check, detail: str) -> tuple[str, str, str]:
    question = _QUESTIONS.get(subject, subject)
    if check.p_value is None:
        return question, "Could not be checked.", f"The reason: {detail}."
    chance = "p < 0.001" if check.p_value < 0.001 else f"p = {check.p_value:.2g}"
    answer = f"No difference was found ({chance})." if check.passed else f"No, they differ ({chance})."
    return question, answer, f"The clearest gap: {detail}."


def contributions(view: ResultView, name: str) -> list[tuple[str, str]]:
    """Return titled texts on what a source gave and what it lacked. A given rule owes nothing to a source."""
    source = view.result.sources[name]
    texts = {
        "To the rule": _to_rule(view, name, source.informs) if view.searched_on or source.informs else "",
        "To the value": _to_value(view, source),
        "It lacks": _lacked(view, source.lacks),
    }
    return [(title, text) for title, text in texts.items() if text]


def _to_rule(view: ResultView, name: str, weights: Mapping[str, float]) -> str:
    if not weights:
        return "less noise in the search, but nothing about who responds" if view.reduced_noise(name) else "nothing"
    withheld = view.too_few(name) or view.too_few(PRIMARY)
    effects = [
        f"{view.glossary.measure(column)} (weight {'withheld' if withheld else format(weight, '.3g')})"
        for column, weight in weights.items()
    ]
    return f"who responds, by the effect of treatment on {listed(effects)}"


def _to_value(view: ResultView, source: SourceReport) -> str:
    if not source.lent:
        return "nothing, as its intermediates took no noise off the estimates" if source.used else "nothing"
    arms_of: dict[tuple[str, ...], list[str]] = {}
    for arm, intermediates in source.lends.items():
        arms_of.setdefault(tuple(view.names(intermediates)), []).append(view.arm_name(arm))
    lent = "; ".join(
        f"{listed(names) or 'nothing'} for {'every treatment' if len(arms_of) == 1 else listed(arms)}"
        for names, arms in arms_of.items()
    )
    return lent if view.borrowed else f'nothing to the quoted one; under method = "he", {lent}'


def _lacked(view: ResultView, lacks: Mapping[str, list[str]]) -> str:
    columns = view.names([*lacks.get("covariates", ()), *lacks.get("intermediates", ())])
    arms = [view.arm_name(arm) for arm in lacks.get("arms", ())]
    parts = [f"any record of {listed(columns, 'or')}"] if columns else []
    parts += [f"any patient given {listed(arms, 'or')}"] if arms else []
    return "; ".join(parts)
