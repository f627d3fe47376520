"""What the sources gave, in words that the page and the printout share: whose outcome was used, and a table of many."""

from typing import NamedTuple

from coda_spark.results.report.numbers import listed
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.settings import PRIMARY

_TOLD_IN_FULL = 3  # sources


class SourceTable(NamedTuple):
    columns: list[str]
    rows: list[list[str]]  # the source with the largest share comes first
    note: str


def outcomes_used(view: ResultView) -> str:
    """Return a sentence on the sources whose outcome was used, since nobody need have asked for that."""
    if not (names := view.with_outcome):
        return ""
    where = f"all {len(names):,} sources" if 2 < len(names) == len(view.result.sources) else listed(names)
    return f"The outcome ({view.glossary.name(view.settings.outcome)}) is also recorded at {where}, and was used."


def share_text(share: float) -> str:
    return "none" if not share else "under 1%" if share < 0.005 else f"{share:.0%}"


def outcome_weights(view: ResultView, name: str) -> str:
    """Return how far a source's outcome informed the rule."""
    source, withheld = view.result.sources[name], view.too_few(name) or view.too_few(PRIMARY)
    weights = {"who responds": source.informs_variation, "the average effect": source.informs_average}
    told = {what: "withheld" if withheld else f"{weight:.2g}" for what, weight in weights.items() if weight}
    return listed([f"{what} (weight {weight})" for what, weight in told.items()])


def source_table(view: ResultView) -> SourceTable | None:
    """Return a row for each source, or None if they are few enough to be told of one by one."""
    result, method = view.result, view.settings.method
    if len(result.sources) <= _TOLD_IN_FULL or not view.shares_effects or method == "primary":
        return None
    names = sorted(result.sources, key=lambda name: (-result.sources[name].weight, -result.rows[name], name))
    by_column = {
        "Source": names,
        view.unit.capitalize(): [str(view.rows(name)) if name in result.counts else "no answer" for name in names],
        "Outcome": [_outcome(view, name) for name in names],
    }
    if view.fit:
        by_column["To the rule"] = [_to_rule(view, name) for name in names]
    by_column['Share under "effects"'] = [share_text(result.sources[name].weight) for name in names]
    if method != "effects" and any(source.checks or source.lent for source in result.sources.values()):
        by_column[f'Under "{view.controls_method}"'] = [_controls(view, name) for name in names]
    note = "A share is the source's largest weight in the value or in a gain."
    if any(map(view.outcome_helped_rule, names)):
        note += (
            " An outcome's weight in the rule is that in who responds or in the average effect, whichever is larger."
        )
    note += " The quoted intervals take nothing from the sources." * (not view.borrowed)
    return SourceTable(list(by_column), [list(row) for row in zip(*by_column.values(), strict=True)], note)


def _outcome(view: ResultView, name: str) -> str:
    source = view.result.sources[name]
    return "used" if source.has_outcome else "not used" if source.unused_outcome else "none"


def _to_rule(view: ResultView, name: str) -> str:
    source = view.result.sources[name]
    weight = max(source.informs_variation, source.informs_average, key=abs)
    outcome = "outcome" if view.too_few(name) or view.too_few(PRIMARY) else f"outcome ({weight:.2g})"
    given = [outcome] * view.outcome_helped_rule(name) + ["intermediates"] * bool(source.informs)
    return ", ".join(given) or ("less noise" if view.reduced_noise(name) else "nothing")


def _controls(view: ResultView, name: str) -> str:
    source, is_quoted = view.result.sources[name], view.settings.method == view.controls_method
    if source.lent:
        return "lends" if is_quoted else "would lend"
    if source.checks and not source.used:
        return "refused" if is_quoted else "would be refused"
    return "nothing"
