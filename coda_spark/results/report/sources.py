"""Each auxiliary source: whether it was used and why, what it gave, and what it lacked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coda_spark.results.report.exhibits import Html, Part, Section, table_of
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import listed
from coda_spark.results.report.redacting import Redactor
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.source_table import outcome_weights, outcomes_used, share_text, source_table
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
    if not words:
        return None
    table = None
    if many := source_table(view):
        table = table_of("sources", "What each source gave", many.columns, many.rows, many.note)
        words = [each for each in words if _has_more(view, each.name)]
    parts: list[Part] = [Html("sources.html", outcomes_used(view)), table, Html("source_details.html", words)]
    return Section("sources", "Sources", parts)


def _has_more(view: ResultView, name: str) -> bool:
    """Return whether there is more to say of a source than its row in the table does."""
    source = view.result.sources[name]
    is_checked = source.checks and view.settings.method != "effects"
    return bool(is_checked or source.informs or source.lacks or source.unused_outcome or name in view.result.sites)


def _source(view: ResultView, name: str, source: SourceReport) -> SourceWords:
    site = view.result.sites.get(name)
    if name not in view.result.counts:
        reason = "It did not answer." if site else "The analysis was set to use the primary data alone."
        return SourceWords(name, "Not used", "plain", reason)
    status, tone, reason = _guard_verdict(source)
    if source.used and not view.helped_value(name):
        status, tone, reason = "Not used", "plain", "Its early results did not make the estimates more precise."
        reason = "The quoted intervals assume nothing of it." if source.lent else reason
    if view.settings.method == "effects":
        status, tone, reason = _by_degrees(source)
    elif (
        source.has_outcome and not view.helped_value(name) and not (source.checks and view.settings.method != "robust")
    ):
        status, tone, reason = "Not used for the value", "plain", "The quoted intervals assume nothing of it."
    reason = "It has the outcome, which was used. " * source.has_outcome + reason
    if site:
        reason = "It did not answer the second request." if site.silent else reason
        reason += f" It kept its rows, and sent only summaries of {site.min_count} patients or more."
    if view.helped_rule(name) and not view.helped_value(name):
        status, tone = "Used for the rule only", "plain"
    redact = Redactor(view, name)
    checks = [_check(subject, check, view.glossed(redact(check.detail))) for subject, check in source.checks.items()]
    if view.settings.method == "effects":
        checks = [(asked, answer, f'{gap} It matters only under method = "he".') for asked, answer, gap in checks]
    return SourceWords(name, status, tone, reason, view.rows(name), contributions(view, name), checks)


def _by_degrees(source: SourceReport) -> tuple[str, str, str]:
    """Return what `_guard_verdict` does, under "effects", where the guard has no say."""
    if source.weight:
        return "Used", "good", "Its effects count as far as the sites agree, and its levels may differ."
    return "Not used", "plain", "It shows no effect of treatment that would make the estimates more precise."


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
        "Its outcome": source.unused_outcome and f"not used, since {source.unused_outcome.rstrip('.')}",
    }
    return [(title, text) for title, text in texts.items() if text]


def _to_rule(view: ResultView, name: str, weights: Mapping[str, float]) -> str:
    if not (weights or view.outcome_helped_rule(name)):
        return "less noise in the search, but nothing about who responds" if view.reduced_noise(name) else "nothing"
    withheld = view.too_few(name) or view.too_few(PRIMARY)
    effects = [
        f"{view.glossary.measure(column)} (weight {'withheld' if withheld else format(weight, '.3g')})"
        for column, weight in weights.items()
    ]
    by_outcome = f"{outcome_weights(view, name)}, by the effect of treatment on the outcome"
    by_intermediates = [f"who responds, by the effect of treatment on {listed(effects)}"] if effects else []
    return "; ".join([by_outcome] * view.outcome_helped_rule(name) + by_intermediates)


def _to_value(view: ResultView, source: SourceReport) -> str:
    """Return what it gave to the quoted value or, if that is nothing, what it would under each other method."""
    response = "the outcome" if source.has_outcome else "its intermediates"
    share = f"a share of {share_text(source.weight)}, by the effect of treatment on {response}"
    by_method = {view.controls_method: _controls(view, source), "effects": share if source.weight else ""}
    if quoted := by_method.get(view.settings.method):
        return quoted
    if others := [f'under method = "{method}", {text}' for method, text in by_method.items() if text]:
        return "; ".join(["nothing to the quoted one", *others])
    return "nothing, as its intermediates took no noise off the estimates" if source.used else "nothing"


def _controls(view: ResultView, source: SourceReport) -> str:
    if not source.lent:
        return ""
    arms_of: dict[tuple[str, ...], list[str]] = {}
    for arm, intermediates in source.lends.items():
        arms_of.setdefault(tuple(view.names(intermediates)), []).append(view.arm_name(arm))
    return "; ".join(
        f"{listed(names) or 'nothing'} for {'every treatment' if len(arms_of) == 1 else listed(arms)}"
        for names, arms in arms_of.items()
    )


def _lacked(view: ResultView, lacks: Mapping[str, list[str]]) -> str:
    columns = view.names([*lacks.get("covariates", ()), *lacks.get("intermediates", ())])
    arms = [view.arm_name(arm) for arm in lacks.get("arms", ())]
    parts = [f"any record of {listed(columns, 'or')}"] if columns else []
    parts += [f"any patient given {listed(arms, 'or')}"] if arms else []
    return "; ".join(parts)
