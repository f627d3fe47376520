"""A job's sources, and the input of `apply`: the columns that are asked of each."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from coda_spark.cells import position
from coda_spark.cli.job import Job
from coda_spark.data.source import PRIMARY, Source
from coda_spark.io.readers.columns import Wanted
from coda_spark.io.readers.reading import Read, Reader, read
from coda_spark.io.readers.rule_columns import codes_hidden_from, refuse_other_than_covariates
from coda_spark.io.readers.source_spec import AGAINST, Expression, SourceSpec
from coda_spark.rules.rule import Rule


def open_sources(reader: Reader, job: Job) -> list[Source]:
    """Return the job's sources, the primary first. Each gains a column for the result of each rule in SQL."""
    settings = job.settings
    for role, sql in job.sql.items():
        refuse_other_than_covariates(_expression(PRIMARY, role, sql), settings)
    ids = [] if settings.id is None else [settings.id]
    weights = [] if settings.weight is None else [settings.weight]
    shared = settings.shared_columns
    measured = [*settings.intermediates, *settings.primary_columns, *weights]
    categories = [*settings.categorical, *settings.ordered, *settings.site_columns]
    wanted = Wanted(
        [*shared, *settings.primary_columns, *settings.site_columns], measured, categories, ids, others=False
    )
    events = [] if settings.event is None else [settings.event]
    responses = [*settings.outcome_columns.values(), *settings.intermediates]
    explained = [*settings.missing_codes, *events]
    wanted = replace(wanted, responses=responses, explained=explained)
    primary = _open(reader, job.read_sources[0], wanted, job)

    # The primary's types decide how the others are read.
    def is_text(name: str) -> bool:
        return primary.table.storage(primary.table.columns.index(name)) == "text"

    text = list(filter(is_text, settings.covariates))
    numbers = [name for name in (*settings.covariates, *settings.intermediates, *weights) if name not in text]
    coded = [] if is_text(settings.treatment) else [settings.treatment]
    wanted = Wanted(shared, numbers, text, ids, others=False, coded=coded, optional={*settings.covariates, *measured})
    wanted = replace(wanted, responses=responses, explained=explained)
    outcomes = [] if settings.paper else list(settings.outcome_columns.values())
    others = (open_auxiliary(reader, spec, with_outcome(wanted, spec, outcomes), job) for spec in job.read_sources[1:])
    return [primary, *others]


def with_outcome(wanted: Wanted, spec: SourceSpec, columns: Sequence[str]) -> Wanted:
    """Return the needs with the outcome's columns, if they are there, unless the source withholds or renames them."""
    given_away = spec.rename.keys() - spec.rename.values()
    added = [name for name in columns if spec.outcome and name not in (*wanted.names, *given_away)]
    spare = [name for name in added if name not in spec.rename.values()]  # what is renamed must be there
    return replace(wanted, names=[*wanted.names, *added], numbers=[*wanted.numbers, *added], spare=spare)


def open_auxiliary(reader: Reader, spec: SourceSpec, wanted: Wanted, job: Job | None = None) -> Source:
    # `recode` names the arms as the file shows them. Without it, they must be spelt as in the primary.
    coded = () if spec.recode else wanted.coded
    optional = set(wanted.optional) - set(spec.rename.values())  # what is renamed must be there
    return _open(reader, spec, replace(wanted, coded=coded, optional=optional), job)


def _expression(source: str, role: str, sql: str) -> Expression:
    return Expression.rule(source, sql, role if role == AGAINST else "--sql")


def _open(reader: Reader, spec: SourceSpec, wanted: Wanted, job: Job | None) -> Source:
    loaded = read(reader, spec, wanted)
    rows, given = loaded.rows, {}
    if job and set(job.settings.covariates) <= set(rows.names):  # a source that lacks one is not scored
        for role, sql in job.sql.items():
            names, hidden = rows.names, codes_hidden_from(sql, job.settings, loaded.codebooks)
            visible = {names.index(name): codes for name, codes in hidden.items()}
            rows, given[role] = rows.with_result(_expression(spec.name, role, sql), visible), len(names)
    return Source(
        spec.name,
        rows.table(),
        spec.recode,
        loaded.filtered,
        given,
        loaded.origin,
        loaded.notes,
        loaded.categories,
        loaded.labels,
        loaded.codebooks,
        loaded.outcome_fault,
    )


def open_input(reader: Reader, spec: SourceSpec, rule: Rule) -> Read:
    """Return every column of the source, with those that the rule tests under the rule's names."""
    kinds = {feature.column: feature.kind for feature in rule._features}
    text = [name for name, kind in kinds.items() if kind == "text"]
    pointed = [feature.column for feature in rule._features if any(each.endswith(".0") for each in feature.levels)]
    numbers = [name for name in kinds if name not in text]
    loaded = read(reader, spec, Wanted(list(kinds), numbers, text, pointed=pointed))
    before = loaded.rows.names
    after = _distinct(before, [position(before, name, spec.name) for name in kinds])
    notes = [
        f"{spec.name}: the column {old!r} is written as {new!r}, because another has its name."
        for old, new in zip(before, after, strict=True)
        if old != new
    ]
    return replace(loaded, rows=loaded.rows.renamed(after), notes=[*loaded.notes, *notes])


def _distinct(columns: Sequence[str], fixed: Sequence[int]) -> list[str]:
    """Return names that differ in more than case, as Spark needs to write them. Those at `fixed` keep theirs."""
    names, existing = list(columns), {name.lower() for name in columns}
    taken = {names[place].lower() for place in fixed}
    for place, name in enumerate(columns):
        if place not in fixed and name.lower() in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            names[place] = next(each for each in numbered if each.lower() not in taken | existing)
        taken.add(names[place].lower())
    return names
