"""The samples: where their rows went, and how their outcomes were recorded."""

from dataclasses import dataclass

from coda_spark.results.report.exhibits import Part, Section, Table, table_of
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import listed, plain
from coda_spark.results.report.result_view import ResultView

_REASONS = {
    "filtered": "Kept by the job's filter",
    "ineligible": "Eligible",
    "missing_treatment": "With a recorded treatment",
    "missing_outcome": "With a recorded outcome",
    "zero_weight": "With a weight above 0",
    "copies": "Not also in an earlier sample",
}


@dataclass(frozen=True)
class Step:
    name: str
    left: Count
    removed: Count | None


def attrition_section(view: ResultView) -> Section:
    text = "Each line keeps only those who meet it. The result may not hold for the kinds of patient who were left out."
    tables = [_attrition(view, source, place) for place, source in enumerate(view.result.counts)]
    shown = [each for each in tables if len(each.frame) > 2 or each.note]
    whole = [source for source, each in zip(view.result.counts, tables, strict=True) if each not in shown]
    remote = [source for source in whole if source in view.result.sites]  # they send a few as none
    parts: list[Part] = [text if shown else "", *shown]
    if not (shown or remote):
        parts.append("Every row that was read was analysed.")
    elif at_hand := [source for source in whole if source not in remote]:
        parts.append(f"No row of {listed(at_hand, 'or')} was left out.")
    if answered := [source for source in remote if view.result.counts[source].used]:
        parts.append(f"At {listed(answered)}, too few rows to report were left out, if any.")
    return Section("attrition", "Who was left out", parts, [each for each in tables if each not in shown])


def _attrition(view: ResultView, source: str, place: int) -> Table:
    """Return where the rows of a source went: the cohort's attrition, then what the fit left out."""
    fit, read_from = fit_steps(view, source), view.result.inputs.get(source)
    attrition = (read_from.attrition if read_from else None) or {}
    cohort, notes = [], []
    if steps := attrition.get("steps"):
        last = steps[-1]["stays"]
        end = fit[0].left if last == fit[0].left.true else view.mask.count(last)
        removals = [(each["step"][:1].upper() + each["step"][1:], each["removed"]) for each in steps[1:]]
        cohort = _steps(view, f"{attrition.get('counted', 'stays').capitalize()} in the database", removals, end)
    if view.unit == "rows":
        notes.append(f"These rows belong to {view.mask.count(view.result.counts[source].patients)} patients.")
    if design := attrition.get("design"):
        notes.append(f"Design: {design}.")
    if windows := attrition.get("windows"):
        spans = (f"{name.replace('_', ' ')} {plain(start)} to {plain(end)}" for name, (start, end) in windows.items())
        notes.append(f"Hours from admission: {'; '.join(spans)}.")
    rows = [
        (step.name, str(step.removed or ""), str(step.left))
        for step in (*cohort, *fit, Step("Analysed", view.rows(source), None))
    ]
    name = f"attrition_source_{place}" if place else "attrition"
    return table_of(name, f"Rows of {source}", ["Step", "Left out", "Remain"], rows, " ".join(notes))


def fit_steps(view: ResultView, source: str) -> list[Step]:
    counts = dict(view.result.counts[source])
    removals = [(words, counts[reason]) for reason, words in _REASONS.items() if counts[reason]]
    return _steps(view, "Rows read", removals, view.rows(source))


def _steps(view: ResultView, first: str, removals: list[tuple[str, int]], left: Count) -> list[Step]:
    """Return the steps, built backwards from the end so that every total before a masked removal is a range."""
    steps = []
    for name, rows in reversed(removals):
        removed = view.mask.count(rows)
        steps.append(Step(name, left, removed))
        left += removed
    return [Step(first, left, None), *reversed(steps)]


@dataclass(frozen=True)
class Recording:
    sentences: list[str]
    states: list[str]
    counts: dict[str, list[Count]]  # by the arm's name; empty if they would give away a small arm


def recording_section(view: ResultView) -> Section | None:
    if not (recorded := recording(view)):
        return None
    rows = [(arm, *map(str, counts)) for arm, counts in recorded.counts.items()]
    table = table_of("follow_up", "What is known of the outcome", ["Given", *recorded.states], rows) if rows else None
    return Section("recording", "How the data were recorded", [*recorded.sentences, table])


def recording(view: ResultView) -> Recording | None:
    """Return how the outcome was recorded and the patients were drawn, where a setting allows for that."""
    if not (sentences := _recording_sentences(view)):
        return None
    by_arm = view.result.follow_up
    if not by_arm or not all(count.exact for count in view.arms().values()):
        return Recording(sentences, [], {})
    counts = {view.arm_name(arm): view.mask.parts(list(rows.values())) for arm, rows in by_arm.items()}
    return Recording(
        sentences, [view.outcome.states.get(state, state) for state in next(iter(by_arm.values()))], counts
    )


def _recording_sentences(view: ResultView) -> list[str]:
    settings, sentences = view.settings, [view.outcome.assumption] if view.outcome.assumption else []
    if any(states.get("unknown") for states in view.result.follow_up.values()):
        like = "characteristics" + (", treatment and early outcomes" if settings.intermediates else " and treatment")
        sentences.append(f"Patients with no outcome are kept, and are taken to fare as others with the same {like} do.")
    if view.result.survival and settings.intermediates:
        sentences += _early_outcomes_at_sources(view)
    if weight := settings.weight:
        sentences.append(
            f"Values and gains are for the population that the weights in “{weight}” stand for. "
            "Counts, and the descriptions of patients, are of the rows as they are."
        )
    return sentences


def _early_outcomes_at_sources(view: ResultView) -> list[str]:
    """Return what the early outcomes do for the sources' censored times, and what they could do for the primary's."""
    result, sentences = view.result, []
    if any(each.has_outcome for each in result.sources.values()):
        sentences.append("A source's censored times are informed by its own early outcomes, where its data allow.")
    at_hand = [each for name, each in result.sources.items() if name in result.counts and name not in result.sites]
    if not all(each.has_outcome or each.unused_outcome for each in at_hand):
        sentences.append(
            "If a source holds the primary's own recent patients, put them in its table with their censored times: "
            "there their follow-up and their early outcomes both count."
        )
    return sentences
