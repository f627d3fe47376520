"""A site's check of its own columns against a request, before anything is written."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.cells import NUMBER, label_key, loosely
from coda_spark.errors import InputError
from coda_spark.federation.protocol import Checked, Protocol, numeric_columns, stated_unit
from coda_spark.federation.site_rows import SiteRows
from coda_spark.federation.study import Covariate
from coda_spark.federation.typical import BLOCKS, Typical, other_unit
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.units import same_unit

_MOST_LISTED = 8


@dataclass
class SiteCheck:
    protocol: Protocol
    own: Glossary  # the site's setting `labels`
    from_files: Glossary
    min_count: int
    warnings: list[str] = field(default_factory=list)  # for the site alone

    def refuse_other_units(self, source: str, columns: Iterable[str]) -> None:
        _refuse(source, [fault for name in columns for fault in self._of_stated_unit(name)])

    def of(self, site: SiteRows, outcome: str | None) -> Checked:
        """Return what a reply says of the check, or raise one error that names every column at fault.

        `outcome` is its name, if the site shares it. Its values are compared with the lead's `Coding`, and not here.
        """
        faults, units, unlike, layout = [], {}, [], site.encoding.layout
        for name, values in numeric_columns(site.dataset, site.training):
            if name in site.absent:
                continue
            if unit := self._unit(name):
                units[name] = unit
            if differing := list(self._of_stated_unit(name)):
                faults += differing
            elif sign := self._sign_of_other_unit(name, values):
                # A unit that the files alone carry vouches for nothing where the lead has none to compare it with.
                if unit and (name in self.protocol.units or stated_unit(name, self.own, Glossary())):
                    unlike.append(name)
                    self.warnings.append(f"{site.dataset.name}, column {name!r}: {sign}. It is stated to be in {unit}.")
                else:
                    faults.append(f"column {name!r}: {sign}. {self._remedy(name)}")
            else:
                faults += self._of_coding(name, values, is_covariate=name in site.study.names)
        for inner, covariate in zip(layout.covariates, site.study.covariates, strict=True):
            if covariate.levels and not self.own[covariate.name].values:
                faults += self._of_levels(site.dataset.name, covariate, site.profile.labels[inner].levels)
        if outcome and (unit := self._unit(outcome)):
            units[outcome] = unit
            faults += self._of_stated_unit(outcome)
        _refuse(site.dataset.name, faults)
        return Checked(units=units, unlike=tuple(unlike))

    def _unit(self, name: str) -> str | None:
        return stated_unit(name, self.own, self.from_files)

    def _of_stated_unit(self, name: str) -> Iterator[str]:
        ours, theirs = self._unit(name), self.protocol.units.get(name)
        if ours and theirs and not same_unit(ours, theirs):
            yield f"column {name!r}: it is in {ours!r} here, and the lead asks for {theirs!r:.40}. {self._remedy(name)}"

    def _sign_of_other_unit(self, name: str, values: Floats) -> str | None:
        """Both sides are coarse, so that a lead who tries many ranges learns no patient's value from the refusals."""
        theirs, held = self.protocol.typical(name), int(np.count_nonzero(values))
        if theirs is None or held < max(self.min_count, BLOCKS):
            return None
        ours, described = Typical.of(values, min(self.min_count, held // BLOCKS)), self.protocol.glossary.name(name)
        if not (how := ours and other_unit(ours, theirs, f"{name} {described}", self.protocol.units.get(name))):
            return None
        return f"its values are typically {ours}, and the lead's {theirs}: {how}"

    def _remedy(self, name: str) -> str:
        unit = self.protocol.units.get(name)
        convert = f"Convert it to {unit!r:.40}" if unit else "Ask the lead for its unit, and convert it to that"
        labels = f"labels = {{ {_quoted(name)} = {{ unit = {_quoted(unit or '...')} }} }}"
        return f"{convert}. Once its values are in that unit, or if they are already, say so with {labels}."

    def _of_coding(self, name: str, values: Floats, *, is_covariate: bool) -> Iterator[str]:
        if name not in self.protocol.words.flags or self.own[name].values or self.own[name].unit:
            return
        held, counts = np.unique(values, return_counts=True)
        common = set(held[counts >= self.min_count].tolist())
        if common in ({1, 2}, {0, 100}) or (is_covariate and common in ({2}, {-1, 1})):
            yield (
                f"column {name!r}: it is coded {' and '.join(f'{each:g}' for each in sorted(common))} here, and 0 and "
                f"1 at the lead. Code it as the lead does. {_if_right(name, 1)}"
            )

    def _of_levels(self, source: str, covariate: Covariate, held: Counter[str]) -> Iterator[str]:
        name, listed = covariate.name, _listed(covariate.levels)
        unknown = sorted(level for level in held if level not in covariate.levels and held[level] >= self.min_count)
        if not unknown:
            return
        lacked, words = [each for each in covariate.levels if each not in held], self.protocol.glossary[name].values
        spellings = {_plain(spelt): level for level in lacked for spelt in (level, words.get(level, level))}
        meant = {level: spellings[_plain(level)] for level in unknown if _plain(level) in spellings}
        if len(lacked) == len(covariate.levels):  # with no level in common, M is probably male
            initials = {
                level: [spellings[each] for each in spellings if _abbreviates(each, _plain(level))] for level in unknown
            }
            meant = {level: found[0] for level, found in initials.items()} if all(initials.values()) else meant
        remedy = f"Spell its levels as the lead does: {listed}. {_if_right(name, unknown[0])}"
        if meant:
            pairs = ", ".join(f"{ours!r} for {theirs!r}" for ours, theirs in list(meant.items())[:_MOST_LISTED])
            yield f"column {name!r}: it seems to have {pairs}. {remedy}"
        elif len(lacked) == len(covariate.levels) and _are_codes(unknown) != _are_codes(covariate.levels):
            here, there = ("numbers", "words") if _are_codes(unknown) else ("words", "numbers")
            yield f"column {name!r}: its levels are {here} here, and {there} at the lead. {remedy}"
        else:
            self.warnings.append(
                f"{source}, column {name!r}: the lead does not name {_listed(unknown)}, which the reply pools as all "
                f"others. If that is a matter of spelling, use the lead's ({listed}), remove the reply and rerun."
            )


def _refuse(source: str, faults: list[str]) -> None:
    if faults:
        raise InputError("\n".join([*(f"{source}, {fault}" for fault in faults), "No reply was written."]))


def _if_right(name: str, value: object) -> str:
    named = f'{{ values = {{ {_quoted(str(value))} = "..." }} }}'
    return f"If it is right as it is, say so by naming a value: labels = {{ {_quoted(name)} = {named} }}."


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _listed(levels: Iterable[str]) -> str:
    quoted = list(map(repr, levels))
    return ", ".join(quoted[:_MOST_LISTED]) + ", ..." * (len(quoted) > _MOST_LISTED)


def _plain(level: str) -> str:
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", "", loosely(label_key(level)))


def _abbreviates(one: str, other: str) -> bool:
    return one == other or (one.isalpha() and other.isalpha() and (one.startswith(other) or other.startswith(one)))


def _are_codes(levels: Iterable[str]) -> bool:
    return all(re.match(NUMBER, level) for level in levels)
