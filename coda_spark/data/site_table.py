"""One table with a column of sites, as the sources of a fit.

With `primary_site`, each other site becomes a source. Without it the table stays whole. A sample that holds several
sites reads their column, which adjusts its nuisance models and is no covariate: so no rule can test it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import pandas as pd

from coda_spark.arrays import add_each
from coda_spark.cells import loosely, position, read_labels, refuse_storage, without_codes
from coda_spark.data.codes import arm_named
from coda_spark.data.false_categories import is_id
from coda_spark.data.limits import MAX_AUXILIARY, refuse_oversized
from coda_spark.data.profile import Labels
from coda_spark.data.source import PRIMARY, Source
from coda_spark.errors import InputError, nearest
from coda_spark.schemas.settings import Settings

OTHER_SITES = "other sites"  # the name of those that are taken together
MAX_SITES = 10_000
_OWN_MODELS_FROM = 100  # rows


def by_site(sources: Sequence[Source], settings: Settings, cleanup: ExitStack, remote: Collection[str]) -> list[Source]:
    """Return the sources with the first divided as the settings ask. `remote` names those that keep their rows."""
    table, *others = sources
    if settings.site is None:
        return list(sources)
    if settings.primary_site is None:
        return [replace(table, mixes_sites=True), *others]
    used = {*settings.shared_columns, *settings.primary_columns, *settings.site_columns}
    places = {place for place, name in enumerate(table.table.columns) if name in used} | {*table.given.values()}
    table = replace(table, table=table.table.cached(places, cleanup))
    taken = [*(each.name for each in others), *remote]
    return [*_divided(table, settings, taken), *others]


def primary_rows(table: Source, settings: Settings) -> Source:
    """Return the table with only the primary's rows, and with nothing cached."""
    return table if settings.primary_site is None else _divided(table, settings, ())[0]


def _divided(table: Source, settings: Settings, taken: Collection[str]) -> list[Source]:
    assert settings.site is not None
    place = position(table.table.columns, settings.site, PRIMARY)
    everyone, treated = _count_sites(table, place, settings)
    refuse_bad_sites(everyone, settings.site)
    primary = _primary_site(table, everyone.levels, settings)

    sizes = Counter({site: rows for site, rows in treated.levels.items() if site != primary})
    least, room = max(_OWN_MODELS_FROM, settings.mask_below), MAX_AUXILIARY - len(taken)
    large = sorted((site for site in sizes if sizes[site] >= least), key=lambda site: (-sizes[site], site))
    if len(large) > room or len(large) < len(sizes) or treated.missing:
        large = large[: max(room - 1, 0)]
    left = sizes.total() + treated.missing - sum(sizes[site] for site in large)
    tables = table.table.split(place, [primary, *large])

    def source(site: str, part: int) -> Source:
        name = site
        while name in {PRIMARY, *taken} or (name in large and (name != site or part == -1)):
            name = f"{settings.site} {name}"
        return replace(table, name=name, table=tables[part], filtered=0, notes=(), is_site=True, mixes_sites=part == -1)

    if left and room < 1:
        refuse_oversized(auxiliary=len(taken) + 1)
    parts = [replace(table, table=tables[0], is_site=True), *(source(site, 1 + at) for at, site in enumerate(large))]
    return [*parts, source(OTHER_SITES, -1)] if left else parts


def _count_sites(table: Source, place: int, settings: Settings) -> Sequence[Labels]:
    """Return the counts of all rows by site, and of those that have a treatment."""
    places = {"s": place, "a": position(table.table.columns, settings.treatment, PRIMARY)}
    codes = {}
    for inner, at in places.items():
        name = str(table.table.columns[at])
        refuse_storage(PRIMARY, name, table.table.storage(at))
        codes[inner] = table.as_held(name, settings.missing_codes.get(name, ()))
    kept, counts = table.table.select({}, places).keep(partial(_counts, codes=codes), add_each)
    kept.release()
    if counts is None:
        raise InputError(f"{PRIMARY}: there are no rows. Check the table and any filter on it.")
    return counts


def _counts(batch: pd.DataFrame, codes: dict[str, tuple[str, ...]]) -> list[Labels]:
    site, arm = (without_codes(batch[inner], codes[inner], is_number=False) for inner in "sa")
    return [Labels.of(site), Labels.of(site[read_labels(arm)[0] >= 0])]


def refuse_bad_sites(sites: Labels, column: str) -> None:
    where = f"{PRIMARY}, column {column!r} (the setting site):"
    if not sites.count:
        raise InputError(f"{where} it is blank in every row. Name the column that says where a patient was treated.")
    if sites.too_many or len(sites.levels) > MAX_SITES or is_id(sites):
        raise InputError(
            f"{where} it has too many values for a column of sites, which may have up to {MAX_SITES:,}, with several "
            "patients each. If it identifies a patient, name it in id. Otherwise group the sites, as into regions."
        )


def _primary_site(table: Source, rows: Counter[str], settings: Settings) -> str:
    assert settings.site is not None
    (stated,) = table.as_held(settings.site, [str(settings.primary_site)])
    if (site := arm_named(stated, rows)) not in rows:
        common = sorted(each for each in rows if rows[each] >= settings.mask_below)  # a rare one is a patient's value
        alike = [each for each in common if loosely(each) == loosely(stated)]
        raise InputError(
            f"{PRIMARY}, column {settings.site!r}: no row is of the site {settings.primary_site!r:.80}, which the "
            f"setting primary_site names. {f'Did you mean {alike[0]!r}?' if alike else nearest(stated, common)}"
        )
    return site
