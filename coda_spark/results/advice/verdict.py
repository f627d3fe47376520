"""What follows from the counts of a rule's input: no advice at all, none for some rows, or a warning."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from coda_spark.errors import UnlikeInput
from coda_spark.results.advice.case_mix import CaseMix, case_mix_warnings
from coda_spark.results.advice.faults import ColumnCounts, input_faults, reason
from coda_spark.rules.rule import Rule
from coda_spark.rules.spelling import about_absent, about_unseen, folded


class AdviceOptions(NamedTuple):
    """The arguments of `advise`, as either engine and the check need them."""

    source: str
    whole: bool
    explain: bool
    force: bool
    remedy: str  # how this caller sets `force`
    gives: str = "advice"  # what a row that fails the check goes without


class Verdict(NamedTuple):
    warnings: list[str]
    withheld: dict[str, int]  # for each reason, the rows that it leaves with no advice


def folded_levels(rule: Rule, column: str) -> list[str]:
    """Return the levels that the rule tests in a column, without their capitals and separators."""
    return sorted({folded(level) for each in rule._features if each.column == column for level in each.levels})


def check_input(
    rule: Rule,
    options: AdviceOptions,
    by_column: Mapping[str, ColumnCounts],
    by_cause: Mapping[tuple[str, str], int],
    advised: CaseMix,
    absent: Iterable[tuple[str, str]],
) -> Verdict:
    """Return the warnings and the advice withheld, or raise `UnlikeInput` for a fault of the whole input.

    `by_column` counts all rows. `by_cause` has the rows with no advice, under their first column and kind of fault.
    `absent` has each column and level that no row has, of a rule that does not know which levels it saw.
    """
    withheld = {reason(*cause): rows for cause, rows in by_cause.items() if rows}
    source, rows = options.source, advised.rows + sum(withheld.values())
    faults = input_faults(rule, rows, by_column, rows - advised.rows)
    if faults and not options.force:
        raise UnlikeInput(f"{source}: {' '.join(faults.values())} If the rows are right as they are, {options.remedy}.")
    warnings = [f"{source}: {each}" for each in faults.values()]
    warnings += [
        f"{source}: {count:,} of {rows:,} rows get no {options.gives}, because {why}. "
        f"Correct them, or if they are right, {options.remedy}."
        for why, count in withheld.items()
    ]
    sound = {name: each for name, each in by_column.items() if name not in faults}
    warnings += about_unseen(
        source, {name: each.respelt for name, each in sound.items() if options.force}, rows, gives=options.gives
    )
    unseen = {name: each.unseen - each.respelt for name, each in sound.items()}
    warnings += about_unseen(source, unseen, rows, rule._reference, options.gives)
    if not faults:
        warnings += [f"{source}: {each}" for each in case_mix_warnings(rule, advised)]
    return Verdict(warnings + (about_absent(absent) if options.whole and rows else []), withheld)
