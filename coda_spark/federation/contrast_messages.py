"""The contrasts of the second round, as they are asked for and sent. No level of any response is among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import Label, label_text
from coda_spark.data.refusals import MAX_ARMS
from coda_spark.estimation.site_contrasts import Contrasts, Stratum
from coda_spark.estimation.site_gains import Gain
from coda_spark.estimation.value_pass import Request
from coda_spark.federation.fields import Count, Part, counts, numbers, require
from coda_spark.federation.messages import Message
from coda_spark.federation.questions import Question, rule_json
from coda_spark.federation.study import Study
from coda_spark.rules.exceptions import NO_EXCEPTIONS, Exceptions, RuleWithExceptions
from coda_spark.rules.nodes import Leaf
from coda_spark.rules.rule import Rule
from coda_spark.rules.stored import rule_from_json
from coda_spark.rules.tree import TreeRule
from coda_spark.schemas.json_files import Json

_MOST_RULES = MAX_ARMS + 3  # each arm for all, the rule, the rule in service, and their difference
_MOST_OWN = 2


class _Comparison(Part):
    rule: Json
    rival: Json | None  # without one, the rule is compared with arms by lot, and with each arm for all


class _OwnGains(Part):
    rule: Json
    costs: Annotated[Floats, numbers("arms")]  # taken off the outcome


def rules_for_all(treatment: str, arms: Sequence[Label], exceptions: Exceptions) -> list[Rule]:
    """Return the rule that gives each arm to all, as the exceptions permit."""
    return [exceptions.on(TreeRule(treatment, tuple(arms), (), Leaf(arm))) for arm in range(len(arms))]


class ContrastRequest(Part):
    """Under a second request's key "contrasts"."""

    lot: Annotated[Floats, numbers("arms", least=0, most=1, rounds=True)]  # the share of each arm in the primary
    exceptions: Json | None  # as those of a rule
    comparisons: list[_Comparison] = Field(max_length=_MOST_RULES)
    gains: list[_OwnGains] = Field(
        min_length=1, max_length=_MOST_OWN
    )  # among the site's own patients, if it shares the outcome

    @staticmethod
    def of(
        requests: Sequence[Request], own: Sequence[Request], for_all: Sequence[Rule], lot: Floats, costs: Floats
    ) -> ContrastRequest:
        """Return it for each arm for all, and for those `requests` that can be sent. `own` are for the site's gains."""
        comparisons = [_Comparison(rule=rule_json(rule), rival=None) for rule in for_all]
        for request in requests:
            if (comparison := _comparison(request)) and comparison not in comparisons:
                comparisons.append(comparison)
        return ContrastRequest(
            lot=lot,
            exceptions=next((rule_json(rule) for rule in for_all if isinstance(rule, RuleWithExceptions)), None),
            comparisons=comparisons,
            gains=[_OwnGains(rule=rule_json(each.rule), costs=costs * each.net) for each in own if each.rule],
        )

    def place_of(self, request: Request) -> int | None:
        """Return the place of a request among the comparisons, if it is one. Those of each arm for all come first."""
        if request.for_all is not None:
            return request.for_all
        comparison = _comparison(request)
        return self.comparisons.index(comparison) if comparison and comparison in self.comparisons else None


def _comparison(request: Request) -> _Comparison | None:
    if (
        (rule := request.rule) is None
        or not (request.borrow or request.contrasts)
        or (request.rival and not request.rival_rule)
    ):
        return None
    return _Comparison(rule=rule_json(rule), rival=rule_json(request.rival_rule) if request.rival_rule else None)


class ContrastQuestions(NamedTuple):
    """A `ContrastRequest` with its rules read, as a site applies them."""

    lot: Floats
    exceptions: Exceptions
    comparisons: list[tuple[Question, Question | None]]
    gains: list[tuple[Question, Floats]]
    terms: object  # what all of them depend on

    @staticmethod
    def within(request: Message, study: Study) -> ContrastQuestions | None:
        if (stored := request.content.get("contrasts")) is None:
            return None
        asked, origin = ContrastRequest.parse(stored, **study.sizes), str(request.path)

        def read(rule: Json) -> Question:
            require((question := Question.of(rule, origin)).applies_to(study), "a rule has another column or arm")
            return question

        exceptions = NO_EXCEPTIONS
        if asked.exceptions is not None:
            read(asked.exceptions)
            if not isinstance(rule := rule_from_json(asked.exceptions, origin), RuleWithExceptions):
                raise ValueError("exceptions has none")
            require(tuple(map(label_text, rule._arms)) == study.arms, "exceptions has other arms")
            exceptions = rule._exceptions
        require(math.isclose(asked.lot.sum(), 1, abs_tol=1e-4), "lot does not add up")
        comparisons = [(read(each.rule), read(each.rival) if each.rival else None) for each in asked.comparisons]
        gains = [(read(each.rule), each.costs) for each in asked.gains]
        return ContrastQuestions(asked.lot, exceptions, comparisons, gains, [asked.exceptions, asked.lot.tolist()])


@dataclass(frozen=True)
class SentStratum:
    key: Count  # as in `Contrasts.strata`
    patients: Count
    mean: Annotated[Floats, numbers(-1, least=-1e100, most=1e100)]  # of the contrast of each of the `responses`
    covariance: Annotated[Floats, numbers(-1, -1, least=-1e200, most=1e200)]  # of `mean`


@dataclass(frozen=True)
class SentContrasts:
    responses: Annotated[Ints, counts(-1)]  # 0 is the outcome, and the intermediates follow
    effective_patients: Count
    strata: list[SentStratum]

    def check(self, study: Study) -> None:
        count = len(self.responses)
        require(self.responses.max(initial=0) <= len(study.intermediates), "a contrast is of another response")
        require((np.diff(self.responses) > 0).all(), "the responses are not in order")
        for each in self.strata:
            require(each.mean.shape * 2 == each.covariance.shape == (count, count), "a contrast has the wrong shape")
            require((each.covariance.diagonal() > 0).all(), "a variance is not positive")

    def read(self) -> Contrasts:
        """Return them as a sample at hand gives them. Zero stands for the score, and for all that is not sent."""
        width, at, strata = 2 + self.responses.max(initial=0), 1 + self.responses, {}
        for each in self.strata:
            mean, covariance = np.zeros(width), np.zeros((width, width))
            mean[at], covariance[np.ix_(at, at)] = each.mean, each.covariance
            strata[each.key] = Stratum(each.patients, each.patients, mean, covariance)
        return Contrasts(strata, tuple(self.responses.tolist()), max(self.effective_patients, 1))


@dataclass(frozen=True)
class SentGain:
    estimate: Annotated[float, numbers(least=-1e100, most=1e100)]
    se: Annotated[float, numbers(least=1e-200, most=1e100)]
    effective_patients: Count


class ContrastReply(Part):
    """Under a second reply's key "contrasts"."""

    comparisons: list[list[SentContrasts]]  # for each: with its rival, or with arms by lot and then with each arm
    gains: list[list[SentGain | None]]  # for each: over each arm for all, and over the care given. None is withheld
    model_bias: Annotated[float, numbers(least=0, most=1e100)]  # that the site's models may leave in a gain

    @staticmethod
    def from_json(stored: Json, study: Study, asked: ContrastRequest) -> ContrastReply:
        reply, each_arm = ContrastReply.parse(stored), 1 + len(study.arms)
        lengths = [1 if each.rival else each_arm for each in asked.comparisons]
        require([*map(len, reply.comparisons)] == lengths, "it has other contrasts than were asked for")
        require([*map(len, reply.gains)] in ([], [each_arm] * len(asked.gains)), "it has other gains")
        for targets in reply.comparisons:
            for each in targets:
                each.check(study)
        return reply

    def contrasts(self, place: int, *, gains: bool) -> list[Contrasts]:
        """Return them as `contrast_sums` lays them out. The gain over the care given has the value's contrast."""
        value, *over_arms = (each.read() for each in self.comparisons[place])
        return [value, *over_arms, value] if gains else [value]

    def own_gains(self, place: int, asked: ContrastRequest, sign: int, min_count: int) -> list[Gain | None]:
        """Return the site's gains. That of a rule over itself rests on nobody, and so was not sent."""
        gains = [
            Gain(sign * each.estimate, each.se, max(each.effective_patients, 1), min_count, self.model_bias)
            if each
            else None
            for each in self.gains[place]
        ]
        for arm, for_all in enumerate(asked.comparisons[: len(gains) - 1]):
            if for_all.rule == asked.gains[place].rule:
                gains[arm] = Gain(0.0, 0.0, math.inf, 0)
        return gains
