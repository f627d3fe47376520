"""What a rule that is given as code may read: the covariates alone, as a fit reads them."""

import re
from collections.abc import Mapping, Sequence

from coda_spark.cells import Codebook, label_key
from coda_spark.io.readers.source_spec import Expression
from coda_spark.schemas.settings import Settings

_QUOTED = r"`[^`]*`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"|--[^\n]*|/\*.*?\*/"  # names, texts and comments


def why_not_read(column: str, settings: Settings) -> str:
    """Return why a rule may not read a column that is no covariate, in words that follow "it reads"."""
    if column == settings.treatment:
        return f"{column!r}, which is the treatment that was given"
    if column in settings.outcome_columns.values():
        return f"{column!r}, which is the outcome, and is not known when the arm is chosen"
    if column in settings.intermediates:
        return f"{column!r}, which is an intermediate, and is not known when the arm is chosen"
    if column == settings.site:
        return f"{column!r}, which is the site, and a rule must serve at a new one"
    return f"{column!r}, which is no covariate (if it was measured before treatment, add it to covariates)"


def codes_hidden_from(sql: str, settings: Settings, codebooks: Mapping[str, Codebook]) -> dict[str, Sequence[str]]:
    """Return each covariate's codes for unknown, which SQL sees as null. One that it looks for by value stays."""
    from coda_spark.io.expressions.syntax import constants_looked_for  # sqlglot is slow to import

    hidden: dict[str, Sequence[str]] = {}
    for name in settings.covariates:
        stated = settings.missing_codes.get(name, ())
        held = list(map(codebooks[name].as_held, stated)) if name in codebooks else stated
        sought = set(map(label_key, constants_looked_for(sql, name))) if held else set()
        hidden[name] = [code for code in held if label_key(code) not in sought]
    return hidden


def refuse_other_than_covariates(rule: Expression, settings: Settings, columns: Sequence[str] = ()) -> None:
    """Refuse SQL that names another role, or another of `columns`. An engine would say that there is no such column."""
    from coda_spark.io.expressions.syntax import columns_named  # sqlglot is slow to import

    if not rule.sql.strip():
        raise rule.fails("it is empty")
    named = set(columns_named(rule.sql)) - {name.lower() for name in settings.covariates}
    bare = re.sub(_QUOTED, " ", rule.sql, flags=re.DOTALL)
    for name in (each for each in settings.covariates if "." in each and each[0].isalpha()):  # as R names them
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare, re.IGNORECASE):
            raise rule.fails(f"a name with a dot goes in backticks, as in `{name}`")
    for column in (*settings.primary_columns, *settings.shared_columns, *settings.site_columns, *columns):
        if column.lower() in named:
            raise rule.fails(f"it reads {why_not_read(column, settings)}")
