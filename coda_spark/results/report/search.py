"""How the rule was chosen: what it was searched on, what each level of a tree gains, and how firm it is."""

from typing import NamedTuple

from coda_spark.results.report.exhibits import Lead, Note, Part, Section, table_of
from coda_spark.results.report.numbers import decimals_for, estimate_and_interval, fixed
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.wording import rule_columns
from coda_spark.schemas.estimates import Threshold
from coda_spark.schemas.settings import PRIMARY

_MOST_COVARIATES = 12


class FirmnessWords(NamedTuple):
    verdict: str
    basis: str
    covariates: list[tuple[str, str]]  # each name, and the share of half-samples whose rule uses it
    unlisted: int
    thresholds: list[tuple[str, str, str]]  # each in words, the share that find it, and its 10th to 90th percentile


def search_section(view: ResultView) -> Section | None:
    parts: list[Part] = [searched_on(view), screened(view)]
    if gains := levels(view):
        note = (
            "A level is one more question about each patient. Its gain is that of the best tree with so many levels "
            "over the best with one fewer; for the first, over the best single treatment. Above 0 is better. The "
            "apparent gain comes from the patients who chose the tree, and is no finding. The honest gain, with its "
            f"{view.level} interval, allows for that."
        )
        table = table_of("levels", "What each further level gains", ["Level", "Apparent gain", "Honest gain"], gains)
        parts.append(Section("levels", "", [Note(note), table]))
    if words := firmness(view):
        firm: list[Part] = [Lead(words.verdict, words.basis)]
        if words.covariates:
            note = "Those that the rule uses come first."
            note += f" The file result.json has {words.unlisted} more." * bool(words.unlisted)
            caption, columns = "Half-samples whose rule uses each characteristic", ["Characteristic", "Chosen in"]
            firm.append(table_of("chosen_covariates", caption, columns, words.covariates, note))
        if words.thresholds:
            caption, columns = "Half-samples with a threshold near the rule's", ["Threshold", "Found in", "Range"]
            note = "The range is from the 10th to the 90th percentile of where they put it."
            firm.append(table_of("thresholds", caption, columns, words.thresholds, note))
        parts.append(Section("firmness", "How firm it is", firm))
    return Section("search", "How the rule was chosen", parts) if any(parts) else None


def searched_on(view: ResultView) -> str:
    """Return a sentence on the rewards of the search, or empty text if the result records none."""
    if view.searched_on == "effects":
        return "The rule was searched on smoothed estimates of each patient's treatment effect."
    why = ", because that clearly beat smoothing them" if view.settings.rewards == "effects" else ""
    return f"The rule was searched on each patient's doubly robust scores{why}." if view.searched_on else ""


def screened(view: ResultView) -> str:
    if not (view.fit and (screening := view.fit.search.screened)):
        return ""
    return (
        f"The search was screened, and not exact: it tried the {len(screening.kept):,} of {screening.covariates:,} "
        "covariates that bore most on the effect of treatment, alone or in pairs."
    )


def levels(view: ResultView) -> list[tuple[str, str, str]]:
    """Return each level's title, its apparent gain, and its honest gain with the interval."""
    gains, rows = view.fit.search.levels if view.fit else [], []
    errors = [level.held_out.se for level in gains if level.held_out]
    decimals = decimals_for(errors if any(errors) else [view.result.value.se])
    for level in gains:
        apparent, held_out = fixed(level.gain, decimals, signed=True), "not measured"
        if view.has_small_group:  # the result does not say whose arm a level changes
            apparent = held_out = "withheld"
        elif level.held_out:
            held_out = "{} ({})".format(*estimate_and_interval(level.held_out, decimals, signed=True))
        rows.append((f"{level.depth}, {'kept' if level.kept else 'not kept'}", apparent, held_out))
    return rows


def firmness(view: ResultView) -> FirmnessWords | None:
    if not (view.fit and (resampled := view.fit.firmness)) or view.too_few(PRIMARY):
        return None
    shares, in_rule, glossary = resampled.covariates, rule_columns(view), view.glossary
    chosen = [column for column, share in shares.items() if share or column in in_rule]
    chosen.sort(key=lambda column: (column not in in_rule, -shares[column]))
    # A number whose values have names is shown by those, and so has no threshold that the reader knows.
    named = glossary.flags | {column for column, entry in glossary.entries.items() if entry.values}
    return FirmnessWords(
        verdict=f"The rule is {'firm' if resampled.firm else 'not firm'}.",
        basis=(
            f"The search was repeated on {resampled.resamples:,} random half-samples of the patients. "
            f"On average, {_percent(resampled.agreement)} of patients kept their treatment."
        ),
        covariates=[(glossary.name(column), _percent(shares[column])) for column in chosen[:_MOST_COVARIATES]],
        unlisted=len(chosen[_MOST_COVARIATES:]),
        thresholds=[_threshold(view, each) for each in resampled.thresholds if each.column not in named],
    )


def leaf_agreements(view: ResultView) -> list[str]:
    """Return how often each leaf's patients keep their arm, or empty text for a leaf with none or too few."""
    leaves, shares = view.result.leaves, view.fit.firmness.leaves if view.fit and view.fit.firmness else []
    if len(shares) != len(leaves) or view.too_few(PRIMARY):  # a linear rule's groups are its arms, and have none
        return [""] * len(leaves)
    return [
        "" if share is None or view.mask.count(leaf.rows).small else _percent(share)
        for leaf, share in zip(leaves, shares, strict=True)
    ]


def _threshold(view: ResultView, split: Threshold) -> tuple[str, str, str]:
    column, glossary, spread = split.column, view.glossary, "none"
    if split.low is not None and split.high is not None:
        low, high = _number(split.low), _number(split.high)
        spread = glossary.amount(column, low if low == high else f"{low} to {high}")
    where = f"{glossary.name(column)} at {glossary.amount(column, _number(split.threshold))}"
    return where, _percent(split.share), spread


def _number(threshold: float) -> str:
    """A percentile lies between thresholds, and may have more digits than mean anything."""
    return f"{float(f'{threshold:.6g}'):.12g}"


def _percent(share: float) -> str:
    if 0 < share <= 0.005 or 0.995 <= share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"
