"""The protocol in words, for the reviewer's page and for `check`."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from coda_spark.federation.comparisons import criterion_of
from coda_spark.federation.protocol import Checked, Protocol
from coda_spark.federation.study import Study
from coda_spark.schemas.units import same_unit


class ColumnWords(NamedTuple):
    name: str
    label: str
    role: str
    holds: str  # its unit, or its values
    found: str  # by the site's check


@dataclass(frozen=True)
class ProtocolWords:
    study: Study
    protocol: Protocol

    @property
    def eligible(self) -> list[str]:
        """The alternatives, of which a patient must meet one. With none, everyone is eligible."""
        return self.study.criterion.words(self.protocol.glossary) if self.study.criterion else []

    @property
    def kept(self) -> list[str]:
        """What all of the lead's own patients meet."""
        return [", or ".join(criterion_of(each).words(self.protocol.glossary)) for each in self.protocol.words.kept]

    @property
    def arms(self) -> list[str]:
        named = self.protocol.glossary[self.study.treatment].values
        return [f"{named[arm]} ({arm})" if named.get(arm, arm) != arm else arm for arm in self.study.arms]

    def columns(self, checked: Checked | None, absent: Collection[str], *, shares_outcome: bool) -> list[ColumnWords]:
        """`checked` is None for a reply that does not tell of a check."""
        study, outcome = self.study, self.protocol.words.outcome
        roles = dict.fromkeys(study.names, "before treatment") | {study.treatment: "treatment"}
        roles |= dict.fromkeys(study.intermediates, "early outcome") | ({outcome: "outcome"} if outcome else {})
        columns = []
        for name, role in roles.items():
            if role == "outcome" and not shares_outcome:
                found = "Not shared."
            else:
                found = "This site lacks it, or has too few values." if name in absent else self._found(name, checked)
            columns.append(ColumnWords(name, self.protocol.glossary[name].name or "", role, self._holds(name), found))
        return columns

    def _levels(self, name: str) -> tuple[str, ...] | None:
        return next((each.levels for each in self.study.covariates if each.name == name and each.kind == "text"), None)

    def _holds(self, name: str) -> str:
        protocol, named = self.protocol, self.protocol.glossary[name].values
        if name == self.study.treatment:
            return ", ".join(self.arms)
        if (levels := self._levels(name)) is not None:
            return ", ".join(f"{named[each]} ({each})" if each in named else each for each in levels) or "categories"
        if named or name in protocol.words.flags:
            return ", ".join(f"{word} ({value})" for value, word in named.items()) or "0 or 1"
        unit, typical = protocol.units.get(name, "no unit is stated"), protocol.typical(name)
        return f"{unit}; typically {typical} at the lead" if typical else unit

    def _found(self, name: str, checked: Checked | None) -> str:
        if name == self.study.treatment:
            return "Every arm here is one of the lead's."
        if self._levels(name) is not None:
            return "Read as categories." if checked is None else "No sign of a misspelt level."
        if checked is None:
            return "It holds numbers. Its unit was not checked."
        theirs, ours = self.protocol.units.get(name), checked.units.get(name)
        if ours:
            stated = "the same unit" if theirs and same_unit(ours, theirs) else ours
            unlike = ", though its values look like another unit's" if name in checked.unlike else ""
            return f"This site states {stated}{unlike}."
        if name in self.protocol.words.flags:
            return "No sign of another coding."
        if name == self.protocol.words.outcome:
            return "No sign of another unit or coding."
        if self.protocol.typical(name):
            return "No sign of another unit. This site states none."
        return "It holds numbers. Its unit could not be checked."
