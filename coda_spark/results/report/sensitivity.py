"""In words: the hidden confounding, and the unseen shift at a source, that would overturn each gain."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from coda_spark.results.report.exhibits import Part, Section, table_of
from coda_spark.results.report.numbers import listed, plain
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.estimates import GainSensitivity, Strength, Tipping


class SensitivityTable(NamedTuple):
    title: str
    meaning: str
    rows: list[tuple[str, str, str]]  # what the gain is over, and the sizes at which it and its interval reach zero
    note: str = ""


def sensitivity_section(view: ResultView) -> Section | None:
    parts: list[Part] = []
    columns = ["Gain over", "May be zero at", "Interval reaches zero at"]
    for place, each in enumerate(sensitivity_tables(view)):
        name = f"sensitivity_to_shift_{place}" if place else "sensitivity_to_confounding"
        table = table_of(name, each.title, columns, each.rows, f"{each.meaning} {each.note}")
        parts.append(table if each.rows else Section("", each.title, [each.meaning]))
    title = "What would overturn the gains" + ", net of costs" * bool(view.settings.costs)
    return Section("sensitivity", title, parts) if parts else None


def sensitivity_tables(view: ResultView) -> list[SensitivityTable]:
    """Return a table for hidden confounding, and one for each intermediate that some gain borrows through."""
    if not (sensitivity := view.result.sensitivity) or view.estimates_withheld:
        return []
    by_arm = view.shown_gains(sensitivity.one_arm).items()
    gains = {f"{view.arm_name(arm)} for all": gain for arm, gain in by_arm if gain}
    gains["the care given"] = sensitivity.given_care
    shifts = (_shift(view, name, gains) for name in view.settings.intermediates)
    return [_confounding(view, sensitivity.strongest, gains), *(table for table in shifts if table.rows)]


def _confounding(
    view: ResultView, strongest: Sequence[Strength], gains: Mapping[str, GainSensitivity]
) -> SensitivityTable:
    title = "Hidden confounding"
    if not (
        rows := [_row(over, gain.confounding, "{:.1%}".format) for over, gain in gains.items() if gain.confounding]
    ):
        return SensitivityTable(title, "There is none, as each patient's chance of each treatment is known.", [])
    meaning = (
        "The strength of an unmeasured confounder is the share that it explains of what the covariates leave, of both "
        "the outcome and the treatment."
    )
    measured = [
        f"{view.glossary.name(each.column)} {each.both:.1%} "
        f"(outcome {each.outcome:.1%}, treatment {each.treatment:.1%})"
        for each in strongest
    ]
    return SensitivityTable(title, meaning, rows, f"The strongest measured covariates: {listed(measured)}.")


def _shift(view: ResultView, name: str, gains: Mapping[str, GainSensitivity]) -> SensitivityTable:
    def amount(size: float) -> str:
        return view.glossary.amount(name, plain(float(f"{size:.2g}")))

    meaning = "The most by which its mean at a source may differ from the primary's, among like patients."
    rows = [_row(over, gain.shift[name], amount) for over, gain in gains.items() if name in gain.shift]
    note = "The intervals allow for none. The setting max_shift makes them hold up to a stated size."
    if size := view.settings.max_shift.get(name):
        note = f"The intervals hold for any shift up to {view.glossary.amount(name, plain(size))}."
    return SensitivityTable(f"An unseen shift in {view.glossary.name(name)}", meaning, rows, note)


def _row(over: str, tipping: Tipping, text: Callable[[float], str]) -> tuple[str, str, str]:
    return over, text(tipping.estimate), text(tipping.interval) if tipping.interval else "already"
