"""Warnings that many sources share, told once."""

import re
from collections.abc import Collection, Sequence

from coda_spark.results.report.numbers import listed

_MANY = 3  # sources
_FIGURE = re.compile(r"(?<![\w'])\d[\d,]*")


def merged(warnings: Sequence[str], sources: Collection[str]) -> list[str]:
    """Return the warnings with one standing for all that open alike but for their source and their figures.

    It is the one with the largest first figure. A warning about a source starts with its name.
    """
    groups: dict[str | int, dict[str, str]] = {}
    for place, warning in enumerate(warnings):
        name = max((each for each in sources if warning.startswith((f"{each}: ", f"{each} "))), key=len, default="")
        opening = _FIGURE.sub("", re.split(r"[.:] ", warning[len(name) + 1 :])[0])
        groups.setdefault(opening if name and name not in groups.get(opening, ()) else place, {})[name] = warning
    told, hidden = {}, set()
    for group in (each for each in groups.values() if len(each) >= _MANY):
        chosen = max(group, key=lambda name: _first_figure(group[name][len(name) :]))
        others = [name for name in group if name != chosen]
        told[group[chosen]] = f"{group[chosen]} There are like warnings for {listed(others)}."
        hidden |= {group[name] for name in others}
    return [told.get(warning, warning) for warning in warnings if warning not in hidden]


def _first_figure(text: str) -> int:
    found = _FIGURE.search(text)
    return int(found[0].replace(",", "")) if found else 0
