"""The rules that are learned without a site, to be valued there. Many sites take their turns in groups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.data.source import PRIMARY
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.site_sums import Arms
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.policy.learning import LearnedRule
from coda_spark.rules.rule import Rule
from coda_spark.sources.auxiliary import AuxiliarySource

_MOST_SEARCHES = 15  # for the sources, and again for the sites within the primary
_FEWEST_LEFT = 100  # patients, from whom a rule is learned
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class LeftOut:
    requests: Sequence[Request] = ()  # one for each group of sources, which it names in `without`
    arms: Mapping[str, Arms] = field(default_factory=dict)  # for the primary, and for each source

    @staticmethod
    def of(search: LearnedRule, sources: Sequence[AuxiliarySource]) -> LeftOut:
        if search.effects is None:
            return LeftOut()
        on, requests = search.learner.eligibility.exceptions.on, []
        sizes = {name: each.dataset.patients for name, each in search.sites.items()}
        for names in _groups({each.name: sizes.get(each.name, 1) for each in sources if each.has_outcome}):
            rule = on(search.without_sources(names))
            requests.append(Request(Assignment.of(rule), False, gains=True, net=True, rule=rule, without=tuple(names)))
        arms: dict[str, Arms] = {name: each.assignment.arm for each in requests for name in each.without}
        if search.scored[0].dataset.source.mixes_sites:
            arms |= _within_primary(search)
        elif sum(sizes.values()) >= _FEWEST_LEFT:
            arms[PRIMARY] = Assignment.of(on(search.without(PRIMARY))).arm
        return LeftOut(requests, arms)


def _within_primary(search: LearnedRule) -> dict[str, Arms]:
    primary, on = search.scored[0].dataset, search.learner.eligibility.exceptions.on
    rows, site = primary.training, primary.encoding.site_of(primary.training)
    sizes = np.bincount(site, minlength=len(primary.encoding.sites) + 1)
    turn, rules = np.full(len(sizes), -1), list[Rule]()
    for codes in _groups(dict(enumerate(sizes.tolist()))):
        is_out = np.isin(rows.unit, rows.unit[np.isin(site, codes)])
        if is_out.any() and rows.patients(~is_out) >= _FEWEST_LEFT:
            turn[codes] = len(rules)
            rules.append(on(search.without_patients(rows.unit[is_out])))
    return {PRIMARY: partial(_by_turn, turn, list(map(Assignment.of, rules)))} if rules else {}


def _by_turn(turn: Ints, assignments: Sequence[Assignment], rows: ScoredRows) -> Ints:
    arm, its_turn = np.full(len(rows), -1), turn[rows.site]
    for place, each in enumerate(assignments):
        arm[its_turn == place] = each.arm(rows[its_turn == place])
    return arm


def _groups(sizes: Mapping[Key, int]) -> list[list[Key]]:
    """Return groups of about equal size. The largest sites are alone in theirs."""
    groups: list[list[Key]] = [[] for _ in range(min(_MOST_SEARCHES, len(sizes)))]
    totals = np.zeros(len(groups))
    for key in sorted(sizes, key=lambda key: (-sizes[key], str(key))):
        groups[place := int(totals.argmin())].append(key)
        totals[place] += sizes[key]
    return list(filter(None, groups))
