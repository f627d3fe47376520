"""The columns that a fit takes from each source, and how each is used."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from coda_spark.cells import Kind, Label, Storage, position, refuse_storage
from coda_spark.data.criterion import Criterion
from coda_spark.data.limits import refuse_oversized
from coda_spark.data.outcome import RecordedOutcome
from coda_spark.data.source import PRIMARY, Source
from coda_spark.engine.interface import Table
from coda_spark.errors import InputError
from coda_spark.io.readers.columns import expected, is_near_miss
from coda_spark.schemas.settings import Settings

GIVEN = "given_"  # with its role, the inner name of the result of a rule in SQL
_MOST_LISTED = 8


@dataclass(frozen=True)
class Layout:
    """The columns under inner names: x0, x1, ... for covariates, m0, m1, ... for intermediates, then a, y and id.

    Where the settings name them there are also e for the event, w for the weight, s for the site, and p0, p1, ... for
    propensities.
    """

    names: dict[str, str]  # inner name to the user's
    kinds: dict[str, Kind]  # of all but a, id and s
    storage: dict[str, Storage]  # in the primary, which decides how every source is read
    categorical: frozenset[str]  # declared, so not second-guessed
    outcome: RecordedOutcome = field(default_factory=RecordedOutcome)
    chances: dict[str, str] = field(default_factory=dict)  # the inner name of each known propensity, to its arm
    missing_codes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # as in the setting, by inner name
    unread: frozenset[str] = frozenset()  # the inner names that are not read from the source at hand
    eligible: Criterion | None = None  # None lets every row in
    unused: str = ""  # why an auxiliary source's outcome is not used, if it has one or seems to. It ends a sentence
    eventless: tuple[float, float] | None = None  # the outcome's bounds, at a source that may lack events by chance

    @staticmethod
    def of(settings: Settings, outcome: RecordedOutcome, source: Source, *, with_intermediates: bool) -> Layout:
        primary = source.table
        refuse_oversized(len(settings.covariates), len(settings.intermediates))
        names = {f"x{place}": name for place, name in enumerate(settings.covariates)}
        intermediates = settings.intermediates if with_intermediates else ()
        names |= {f"m{place}": name for place, name in enumerate(intermediates)}
        columns = settings.learners.propensity_columns
        chances = {f"p{place}": arm for place, arm in enumerate(columns)}
        names |= outcome.columns | ({} if settings.weight is None else {"w": settings.weight})
        names |= {inner: columns[arm] for inner, arm in chances.items()}
        measured = list(names)
        names |= {"a": settings.treatment} | ({} if settings.id is None else {"id": settings.id})
        names |= {} if settings.site is None else {"s": settings.site}
        places = {inner: position(primary.columns, name, PRIMARY) for inner, name in names.items()}
        storage = {inner: primary.storage(place) for inner, place in places.items()}
        declared = {*settings.categorical, *settings.ordered, *source.categories}
        categorical = {inner for inner in names if inner[0] == "x" and names[inner] in declared}

        def kind(inner: str) -> Kind:
            if inner[0] == "x" and storage[inner] == "boolean":
                return "boolean"
            return "text" if inner in categorical or (inner[0] == "x" and storage[inner] == "text") else "number"

        kinds = {inner: kind(inner) for inner in measured}
        layout = Layout(names, kinds, storage, frozenset(categorical), outcome, chances)
        return layout.with_codes(settings.missing_codes)._with_site_of(source)

    def _with_site_of(self, source: Source) -> Layout:
        return replace(self, unread=frozenset({"s"} & self.names.keys() if not source.mixes_sites else ()))

    def with_codes(self, missing_codes: Mapping[str, tuple[str, ...]]) -> Layout:
        """Return this layout with these codes for unknown, which are under the user's names for the columns."""
        by_inner = {inner: missing_codes[name] for inner, name in self.names.items() if name in missing_codes}
        return replace(self, missing_codes=by_inner)

    @property
    def covariates(self) -> list[str]:
        return [inner for inner in self.names if inner[0] == "x"]

    @property
    def intermediates(self) -> list[str]:
        return [inner for inner in self.names if inner[0] == "m"]

    def at(self, source: Source, outcome: RecordedOutcome | None) -> Layout:
        """Return the layout of an auxiliary source. If it has the outcome's columns, they are read as this kind."""
        own = self._with_site_of(source)
        if outcome is None:
            return own.without_outcome("")
        names = list(outcome.columns.values())
        unused = source.outcome_fault or _fault_of_columns(source.table, names, self.names.values())
        if unused or not all(name in source.table.columns for name in names):
            return own.without_outcome(unused)
        return replace(own, outcome=outcome, unread=own.unread.union(() if source.is_site else self.chances))

    def without_outcome(self, unused: str) -> Layout:
        """Return the layout of an auxiliary source whose outcome is not read, for this reason if any."""
        return replace(self, unread=self.unread.union(self.outcome.columns, self.chances), unused=unused)

    @property
    def reads_outcome(self) -> bool:
        return "y" in self.outcome.columns and "y" not in self.unread

    def typed_arm(self, arm: str) -> Label:
        """Return an arm's label with the type that the primary's treatment column has."""
        convert: dict[str, Callable[[str], Label]] = {"integer": int, "float": float, "boolean": "true".__eq__}
        return convert.get(self.storage.get("a", "text"), str)(arm)

    def select(self, source: Source, *, needs_intermediates: bool = True) -> Table:
        """Return the source's table under the inner names. A column that an auxiliary source lacks is all missing."""
        names = {inner: name for inner, name in self.names.items() if inner not in self.unread}
        optional = () if source.name == PRIMARY else [self.names[inner] for inner in self.kinds]
        needed = expected(source.table.columns, list(names.values()), optional, source.name)
        numbers: dict[str, int | None] = {}
        labels: dict[str, int | None] = {GIVEN + role: place for role, place in source.given.items()}
        for inner, name in names.items():
            place = position(source.table.columns, name, source.name) if name in needed else None
            if place is not None:
                refuse_storage(source.name, name, source.table.storage(place))
            (labels if self.kinds.get(inner, "text") == "text" else numbers)[inner] = place
        _refuse_all_absent(source.name, "covariates", [names[inner] for inner in self.covariates], needed)
        outcome = self.outcome.columns.values()
        if needs_intermediates and not (outcome and all(name in source.table.columns for name in outcome)):
            intermediates = [names[inner] for inner in self.intermediates]
            _refuse_all_absent(source.name, "intermediates", intermediates, needed, self.about_unused)
        return source.table.select(numbers, labels)

    @property
    def about_unused(self) -> str:
        """A sentence to follow another, if an auxiliary source's outcome is not used."""
        return self.unused and f" Its outcome {self.names['y']!r} is not used: {self.unused}"


def _fault_of_columns(table: Table, names: Sequence[str], taken: Collection[str]) -> str:
    """Return why a table that seems to have an outcome in the columns `names` has none that can be read."""
    columns = list(table.columns)
    absent = [name for name in names if name not in columns]
    for name, column in product(absent, columns):
        if isinstance(column, str) and column not in taken and is_near_miss(name, column):
            return f"there is no column {name!r}. If {column!r} is that column, rename it."
    if absent:
        is_half = any(name not in absent for name in names)
        return f"there is no column {absent[0]!r}, and a time to an event needs both. Add it." * is_half
    for name in names:
        if columns.count(name) > 1:
            return f"several columns are named {name!r}. Keep one."
        if table.storage(columns.index(name)) == "other":
            return f"{name!r} holds no numbers, booleans or text. Convert it."
    return ""


def _refuse_all_absent(source: str, role: str, names: Sequence[str], held: Sequence[str], more: str = "") -> None:
    if names and set(names).isdisjoint(held):
        listed = ", ".join(map(repr, names[:_MOST_LISTED])) + (", ..." if len(names) > _MOST_LISTED else "")
        raise InputError(
            f"{source}: there is no column for any of the {role} ({listed}), and a source needs at least one. "
            f"Give its columns the primary's names (rename, in a job file), or leave the source out.{more}"
        )
