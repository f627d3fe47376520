"""A rule against the one in service, or a guideline: the gain, and whose arm would change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

from coda_spark.arrays import Ints
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.profiling import ProfiledSource
from coda_spark.diagnostics.leaves import unvalued_row_warnings
from coda_spark.errors import InputError, NotBetter
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.supplied_rule import GivenRule, SuppliedRules, called, unseen_level_warnings
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.io.readers.source_spec import AGAINST
from coda_spark.policy.optimism import Optimism
from coda_spark.results.allocation import cap_warnings
from coda_spark.results.model import Evaluation, Model
from coda_spark.rules.rule import Rule
from coda_spark.rules.stored import fingerprint
from coda_spark.schemas.estimates import Change, Comparison
from coda_spark.schemas.settings import Settings

R = TypeVar("R", bound=Evaluation)

# Where an arm was hardly given, the gain is what the outcome model guesses, and the interval does not show it.
_ENOUGH_GIVEN = 30  # rows, in a group whose arm changes
_ENOUGH_SHARE = 1 / 3  # of an equal share of that group, if this is fewer
_MOSTLY = 2 / 3  # of the rows whose arm changes
_MOST_UNTRIED = 0.25  # of the rows whose arm changes
_ENOUGH_EFFECTIVE = 20  # patients whose arm changes, for the difference: 80 in a trial with two equal arms


def refuse_idle_gate(settings: Settings, against: GivenRule | None) -> None:
    if settings.require_better and against is None:
        raise InputError("require_better needs the rule in service, or a guideline. Give it as against, or --against.")
    if against is not None and not settings.honest:
        raise InputError("Only the honest value can compare two rules. Set honest = true, or leave against out.")


def _enough(given: Sequence[int]) -> float:
    return min(_ENOUGH_GIVEN, _ENOUGH_SHARE * sum(given) / len(given))


@dataclass(frozen=True)
class Gate:
    """The rule in service or a guideline, ready to be valued on the rows of a run and compared with its rule."""

    old: GivenRule
    in_service: Assignment
    warnings: Sequence[str]  # about its levels

    @staticmethod
    def of(old: GivenRule | None, supplied: SuppliedRules, profiled: Sequence[ProfiledSource]) -> Gate | None:
        return None if old is None else Gate(old, supplied.assignment(AGAINST), unseen_level_warnings(old, profiled))

    def requests(self, new: Request) -> list[Request]:
        """Return requests for the old rule's value, each pair of leaves, and the net gain of the change to `new`."""
        ours, old, sent = new.assignment, self.in_service, self.old if isinstance(self.old, Rule) else None

        def pair(rows: ScoredRows) -> Ints:
            return old.leaf(rows) * len(ours.arms) + ours.leaf(rows)

        pairs = Assignment(pair, ours.arms * len(old.arms), ())
        return [
            Request(old, borrow=True, rule=sent),
            Request(pairs, borrow=False),
            Request(ours, borrow=True, rival=old, net=True, rule=new.rule, rival_rule=sent),
        ]

    def judged(
        self,
        result: R,
        ours: Assignment,
        valuations: Sequence[Valuation],
        optimism: Optimism | None,
        inference: Inference,
        eligibility: Eligibility,
        settings: Settings,
    ) -> R:
        """Return the result with its comparison and its warnings, from the answers to `requests`.

        The new rule passes if its honest gain is significant and its changes were tried on enough patients, or if it
        mainly spares patients an arm that they may not get. Under `require_better`, a failure raises `NotBetter`.
        A rule that was given has no `optimism`, and a learned one has no gain without it.
        """
        labels, (old, pairs, change) = eligibility.encoding.labels, valuations
        leaves = product(
            zip(self.in_service.arms, self.in_service.descriptions, strict=True),
            zip(ours.arms, ours.descriptions, strict=True),
        )
        changes, untried, share = [], 0, 0.0
        for pair, ((was, was_where), (now, now_where)) in enumerate(leaves):
            given = pairs.leaves.given[pair].tolist()
            if any(given) and was != now:
                changes.append(Change(sum(given), labels[was], labels[now], was_where, now_where))
                if pair % len(change.leaf_arms) < change.diversions:  # an exception needs no evidence of a gain
                    continue
                untried += sum(given) if min(given[was], given[now]) < _enough(given) else 0
                share += pairs.leaves.scores.rows_in(pair) / pairs.leaves.powers[1, 0]
        changes.sort(key=lambda each: -each.rows)
        changed = sum(each.rows for each in changes)
        # Those who keep their arm make the gain of all look sure, and say nothing of the change.
        effective = float(change.effective_patients[0]) * share**2
        is_tried = untried <= _MOST_UNTRIED * changed and effective >= _ENOUGH_EFFECTIVE
        gain, is_learned = None, isinstance(result, Model)
        honest = optimism.corrected(change, self.in_service.arm) if optimism else change
        if optimism or not is_learned:
            gain = inference.gain(honest.value, float(change.effective_patients[0]))
        # Sparing patients an arm that they may not get needs no evidence of a gain, if that is most of the change.
        is_no_worse = not change.leaves.squared_weights[0] or (gain and gain.high >= abs(honest.value.optimism))
        spared = (change.leaves.unvalued - pairs.leaves.unvalued)[:-1].sum()  # a given rule may give such arms too
        mostly_spares = spared > _MOSTLY * changed and is_no_worse
        comparison = Comparison(
            rule=fingerprint(self.old) if isinstance(self.old, Rule) else "",
            value=inference.value(old),
            gain=gain,
            better=bool(changes and gain and (mostly_spares or (gain.low > 0 and is_tried))),
            changed=changed / int(pairs.leaves.given.sum()),
            changes=changes,
            sql=self.old if isinstance(self.old, str) else None,
        )
        new, rival = "new rule" if is_learned else "rule", called(self.old, AGAINST)
        warnings = [*result.warnings, *(f"For {rival}: {each}" for each in self.warnings)]
        warnings += unvalued_row_warnings(old, eligibility, rival.capitalize())
        warnings += cap_warnings(old, inference.arms, settings.cap, rival.capitalize())
        if changes and gain and gain.low > 0 and not comparison.better:
            warnings.append(
                f"The gain over {rival} is not dependable, so the {new} does not pass. Where it changes "
                "the arm, few patients of some kind were given the new arm, or few the old: the change rests on "
                f"{effective:.0f} effective patients. Wait for more such patients."
            )
        if isinstance(self.old, Rule) and self.old._treatment != settings.treatment:
            warnings.append(
                f"The rule in service was learned for the treatment {self.old._treatment!r}, and this run is for "
                f"{settings.treatment!r}. Check that their arms mean the same."
            )
        result = result._with(warnings=list(dict.fromkeys(warnings)), against=comparison)
        if settings.require_better and not comparison.better:
            but = ", but not for the patients whom its warning names" if old.leaves.unvalued.any() else ""
            message = f"The {new} is not shown to be better, and require_better is on. Keep {rival}{but}."
            raise NotBetter(f"{message}\n\n{result!r}")
        return result
