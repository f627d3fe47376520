"""The setting `eligible`: reading it against the primary's columns, and refusing a source that it cannot be used on."""

import operator
from dataclasses import replace

import pandas as pd

from coda_spark.cells import position
from coda_spark.data.codes import Codes
from coda_spark.data.criterion import Criterion
from coda_spark.data.layout import Layout
from coda_spark.data.profile import Labels, Numbers, Profile
from coda_spark.data.source import Source
from coda_spark.errors import InputError
from coda_spark.schemas.settings import Settings


def with_criterion(layout: Layout, primary: Source, settings: Settings) -> Layout:
    """Return the layout with who is eligible. The levels of the ineligible matter too, so they take a narrow pass."""
    if settings.eligible is None:
        return layout
    from coda_spark.data.comparisons import ComparisonReader  # sqlglot is slow to import

    stated = settings.eligible.lower().replace("``", "`")
    named = [inner for inner in layout.covariates if layout.names[inner].lower() in stated] or layout.covariates[:1]
    places = {inner: position(primary.table.columns, layout.names[inner], primary.name) for inner in named}
    text = {inner: places.pop(inner) for inner in named if layout.kinds[inner] == "text"}

    def summarise(batch: pd.DataFrame) -> list[Labels | Numbers]:
        return [(Labels if inner in text else Numbers).of(batch[inner]) for inner in named]

    table = primary.table.select(places, text)
    kept, found = table.keep(summarise, lambda a, b: list(map(operator.add, a, b)), Codes.of(primary, layout))
    kept.release()
    if found is None:  # a table with no rows is refused as it is profiled
        return layout
    held = dict(zip(named, found, strict=True))
    levels = {inner: sorted(each.levels) for inner, each in held.items() if isinstance(each, Labels)}
    numbers = {inner: each for inner, each in held.items() if isinstance(each, Numbers)}
    declared = {**primary.categories, **settings.ordered}
    orders = {inner: declared.get(layout.names[inner]) or () for inner in text}
    reader = ComparisonReader(layout, levels, orders, numbers, settings, "The setting 'eligible':")
    return replace(layout, eligible=Criterion.of(reader.read(settings.eligible)))


def refuse_unfit_for_criterion(source: Source, profile: Profile, layout: Layout) -> None:
    if (criterion := layout.eligible) is None:
        return
    for inner in layout.covariates:
        name = layout.names[inner]
        if name in criterion.columns and name not in source.table.columns:
            raise InputError(
                f"{source.name}: there is no column {name!r}, on which it depends who is eligible. Give the source "
                "that column (rename, if it has another name), or leave the source out."
            )
        if inner in profile.labels and (misspelt := criterion.misspelt(name, profile.labels[inner].levels)):
            raise InputError(
                f"{source.name}, column {name!r}: who is eligible depends on the level {min(misspelt.values())!r}, "
                "which some rows have in another case or spacing. Spell it that way in every row."
            )
    if not profile.read:
        raise InputError(
            f"{source.name}: none of its {profile.ineligible:,} rows is eligible. Check that the units and spelling of "
            f"{' and '.join(map(repr, criterion.columns))} are those that the setting eligible has."
        )
