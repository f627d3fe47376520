"""The clinical concepts: each one's unit, plausible range and conversions."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources

from coda_spark.glossary import Glossary, read_glossary
from coda_spark.toml_files import Toml, parse_toml

Conversion = tuple[float, float]  # an offset, and then a factor
SAME: Conversion = (0.0, 1.0)


@dataclass(frozen=True)
class Concept:
    """dictionary/concepts.toml explains the fields."""

    name: str
    kind: str
    unit: str | None
    range: Sequence[float]
    total: Sequence[float]
    units: Mapping[str, Conversion | None]  # None for a unit of another quantity


def dictionary_text(name: str) -> str:
    return (resources.files("coda_spark.ehr") / "dictionary" / f"{name}.toml").read_text("utf-8")


def dictionary(name: str) -> Toml:
    return parse_toml(dictionary_text(name))


def cohort_labels() -> Glossary:
    return read_glossary(dictionary("labels")["labels"])


def conversions(units: Toml) -> dict[str, Conversion]:
    return {
        unit.strip().lower(): (float(how[0]), float(how[1])) if isinstance(how, list) else (0.0, float(how))
        for unit, how in units.items()
    }


@functools.cache
def concepts() -> dict[str, Concept]:
    def concept(name: str, entry: Toml) -> Concept:
        unit, others = entry.get("unit"), dict.fromkeys(entry.get("not", ()))
        units = {(unit or "").lower(): SAME, **conversions(entry.get("units", {})), **others}
        return Concept(name, entry["kind"], unit, entry.get("range", (0, math.inf)), entry.get("total", ()), units)

    return {name: concept(name, entry) for name, entry in dictionary("concepts").items()}
