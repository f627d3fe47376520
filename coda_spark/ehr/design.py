"""When each variable is measured, in hours from admission to the ICU."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from coda_spark.ehr.concepts import Concept, concepts
from coda_spark.ehr.mapping import Database, Item, Layout
from coda_spark.errors import InputError, nearest
from coda_spark.toml_files import Toml, checked

Window = tuple[float, float]  # it holds its start, and not its end

MEASURED = ("weight", "temperature", "gcs", "sodium", "glucose", "bun", "creatinine", "wbc")
COVARIATES = ("age", "male", *MEASURED, "fluid_input")
INTERMEDIATES = ("urine_output", "fluid_balance")
COLUMNS = ("stay_id", *COVARIATES, "vasopressor", *INTERMEDIATES, "survived")

_BASELINE = ("covariates", "weight", "fluid_input")
_NAMES = (*_BASELINE, "treatment", "intermediates")
_WINDOWS = {
    "landmark": dict(zip(_NAMES, [(-6, 4), (-24, 4), (-6, 4), (4, 12), (12, 36)], strict=True)),
    "first-day": dict(zip(_NAMES, [(-6, 24), (-24, 24), (0, 24), (0, 24), (0, 24)], strict=True)),
}
_LONGEST = 10**6  # hours


@dataclass(frozen=True)
class Measure:
    """One concept in one window."""

    name: str
    concept: Concept
    window: Window | None


@dataclass(frozen=True)
class Reading:
    measure: Measure
    layout: Layout
    item: Item
    place: int  # of the item among the concept's


@dataclass(frozen=True)
class Design:
    name: str
    windows: Mapping[str, Window]

    @staticmethod
    def of(name: str, stated: Toml, where: str) -> Design:
        if name not in _WINDOWS:
            raise InputError(f"{where}: design cannot be {name!r}. {nearest(name, _WINDOWS)}")
        for key, hours in checked(stated, f"{where}, [windows]", dict.fromkeys(_NAMES, list)).items():
            numbers = len(hours) == 2 and all(type(each) in (int, float) for each in hours)
            if not numbers or not -_LONGEST <= hours[0] < hours[1] <= _LONGEST:
                raise InputError(f"{where}: windows.{key} is {hours}. Give a start and a later end, such as [0, 24].")
        design = Design(name, {**_WINDOWS[name], **{key: (hours[0], hours[1]) for key, hours in stated.items()}})
        order = [*((each, "treatment") for each in _BASELINE), ("treatment", "intermediates")]
        for first, second in order if design.landmark else ():
            if design.windows[first][1] > design.windows[second][0]:
                raise InputError(
                    f"{where}: windows.{first} ends after windows.{second} starts. In the landmark design covariates "
                    "come before the treatment, and intermediates after it: move one of the two."
                )
        return design

    @property
    def landmark(self) -> bool:
        return self.name == "landmark"

    @property
    def measures(self) -> list[Measure]:
        windows, known = self.windows, concepts()
        baseline = (name for name, concept in known.items() if concept.kind in ("first", "part"))
        measures = [
            Measure("sepsis", known["sepsis"], None),
            *(Measure(name, known[name], windows.get(name, windows["covariates"])) for name in baseline),
            Measure("fluid_input", known["fluid_input"], windows["fluid_input"]),
            Measure("vasopressor", known["vasopressor"], windows["treatment"]),
            Measure("urine_output", known["urine_output"], windows["intermediates"]),
            Measure("balance_input", known["fluid_input"], windows["intermediates"]),
            Measure("balance_output", known["fluid_output"], windows["intermediates"]),
        ]
        if self.landmark:
            before = min(-6, windows["covariates"][0], windows["fluid_input"][0]), windows["treatment"][0]
            measures += [Measure("earlier_vasopressor", known["vasopressor"], before)]
            measures += [Measure("infusion", known["infusion"], None)]
        return measures

    def readings(self, database: Database) -> dict[str, list[Reading]]:
        """For each table that this design needs, what to take from it."""
        infusions = database.items.get("infusion", database.items["vasopressor"]) if database.has_hospitals else ()
        items, readings = {**database.items, "infusion": infusions}, dict[str, list[Reading]]()
        for measure in self.measures:
            for place, item in enumerate(items.get(measure.concept.name, ())):
                if (layout := database.tables[item.table]).design in (None, self.name):
                    timed = replace(item, before_admission=item.before_admission and self.landmark)
                    readings.setdefault(item.table, []).append(Reading(measure, layout, timed, place))
        return readings
