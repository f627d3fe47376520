"""Units as people write them: which spellings are one unit, and the unit that a column's label ends with."""

import functools
import re
import tomllib
import unicodedata
from importlib import resources

from coda_spark.schemas.glossary import Entry
from coda_spark.schemas.toml_files import Toml

_ENDINGS = re.compile(r"[(\[](?:in )?([^()\[\]]+)[)\]]$|(?:,| in) ([^ ,]+)$", re.IGNORECASE)


@functools.cache
def known_units() -> Toml:
    return tomllib.loads((resources.files(__package__) / "units.toml").read_text("utf-8"))


def same_unit(one: str, other: str) -> bool:
    """Return whether two spellings are of one unit, so that the same number means the same in both.

    Examples
    --------
    >>> same_unit("µmol/L", "micromoles per litre"), same_unit("K/uL", "10^9/L"), same_unit("g/L", "g/dL")
    (True, True, False)
    """
    return _size(one) == _size(other)


def family_of(unit: str) -> str | None:
    """Return what the unit measures, such as "mass", if the dictionary has it."""
    size = _size(unit)
    return size[0] if isinstance(size, tuple) else None


def unit_of(entry: Entry) -> str | None:
    """Return the stated unit, or else a known one that ends the name. Stata, SAS and SPSS have no place for it."""
    if entry.unit is not None:
        return entry.unit or None
    found = _ENDINGS.search(entry.name or "")
    ending = found and (found[1] or found[2]).strip()
    if not ending or (len(ending) == 1 and ending.isalpha() and not re.search("temp|eight", entry.name or "", re.I)):
        return None  # "Sex (M)" and "Hepatitis (C)" have no unit
    parts = _spelt(ending).split("/")
    return ending if (any(parts) and all(part in _parts() for part in parts)) or family_of(ending) else None


def _size(unit: str) -> tuple[str, str] | str:
    spelt = _spelt(unit)
    return _sizes().get(spelt, spelt)


@functools.cache
def _sizes() -> dict[str, tuple[str, str]]:
    families = known_units()["families"].items()
    return {_spelt(unit): (name, str(how)) for name, family in families for unit, how in family.items()}


@functools.cache
def _parts() -> dict[str, str]:
    spellings = known_units()["spellings"]
    return {other: usual for usual, others in spellings.items() for other in (usual, *others)}


def _spelt(unit: str) -> str:
    """Return the unit in lower case, without spaces, dots, brackets or signs of powers, and each part spelt one way."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("μ", "u").replace("per cent", "%")
    text = re.sub(r"\bper\b", "/", text)
    text = re.sub(r"^[x\u00d7*]\s*(?=10)|(?<=10)e(?=\d)|(?<=\d)[\^*]+|[\s\[\]()^_]|\.(?!\d)", "", text)
    return "/".join(_parts().get(part, part) for part in text.split("/"))
