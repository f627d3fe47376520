"""What every section of the report and the printout needs to know of a result."""

import math
import re
from collections.abc import Iterable, Mapping
from string import Template
from typing import TypeVar

from coda_spark.cells import Label, label_text
from coda_spark.results.report.drawing.canvas import colour_of
from coda_spark.results.report.like_warnings import merged
from coda_spark.results.report.masking import Count, Mask
from coda_spark.results.report.numbers import listed
from coda_spark.rules.rule import Rule
from coda_spark.rules.stored import rule_from_json
from coda_spark.schemas.glossary import TRUTHS, Glossary, read_glossary
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.result import EvaluationResult, FitResult, OutcomeWords, ReportedSettings, Result
from coda_spark.schemas.settings import PRIMARY

T = TypeVar("T")
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
_TIMES = "time|hours?|days?|weeks?|months?|years?"
_NAMES = re.compile(rf"\b(?:arm|everyone|recommends) (?P<arm>{_QUOTED}|-?\d+(?:\.\d+)?|True|False)|{_QUOTED}")


def arm_key(arm: Label) -> str:
    """Return an arm as a result's tables of counts spell it. Text is kept as it stands, with any padding."""
    return arm if isinstance(arm, str) else label_text(arm)


class ResultView:
    """A result with its rules, its words and its mask. Unless it is `masked`, no count is too small to show."""

    def __init__(self, result: Result, *, masked: bool = True) -> None:
        self.result = result
        self.fit = result if isinstance(result, FitResult) else None
        self.sql = result.sql if isinstance(result, EvaluationResult) else None
        self.settings = ReportedSettings.model_validate(result.settings)
        self.glossary = read_glossary(result.labels).with_flags(_flags(result))
        self.outcome = OutcomeText(
            result.outcome or OutcomeWords(), self.settings, self.glossary, result.binary_outcome
        )
        self.mask = Mask(self.settings.mask_below if masked else 1)
        self.level = f"{100 * (1 - self.settings.alpha):g}%"
        self.unit = "patients" if all(each.patients == each.used for each in result.counts.values()) else "rows"
        # An evaluated expression or function has no rule.
        self.stored_rule = self.fit.rule if self.fit else result.primary_only.rule
        self.rule, self.primary_only_rule = map(self._labelled, (self.stored_rule, result.primary_only.rule))
        self.rule_was_changed = self.rule != self.primary_only_rule  # by the sources
        # The value to quote is the honest one, or that of a given rule.
        self.quoted = self.fit.honest_value if self.fit else result.value
        self.quoted_primary_only = self.fit.primary_only.honest_value if self.fit else result.primary_only.value
        self.searched_on = self.fit.search.rewards if self.fit else None
        self.advised_arms = {arm_key(leaf.recommend) for leaf in result.leaves if leaf.rows and not leaf.exception}

    def _labelled(self, stored: Json | None) -> Rule | None:
        return None if stored is None else rule_from_json(stored, "result.json")._labelled(self.glossary)

    @property
    def borrowed(self) -> bool:
        """Whether any source changed the quoted value."""
        return any(map(self.helped_value, self.result.sources))

    @property
    def helpers(self) -> list[str]:
        """The sources that gave something to the quoted value or to the rule."""
        return [name for name in self.result.sources if self.helped_value(name) or self.helped_rule(name)]

    @property
    def helped(self) -> bool:
        """Whether the primary-only figures differ. A source may inform only the rules behind the honest value."""
        if not self.result.sources:
            return False
        if self.helpers or self.rule_was_changed:
            return True
        ours, alone = self.quoted, self.quoted_primary_only
        return bool(self.fit and ours and alone and not math.isclose(ours.estimate, alone.estimate, abs_tol=1e-12))

    def helped_value(self, source: str) -> bool:
        report, method = self.result.sources[source], self.settings.method
        return report.weight > 0 if method == "effects" else method != "robust" and report.lent

    def helped_rule(self, source: str) -> bool:
        informs = bool(self.result.sources[source].informs)
        return informs or self.outcome_helped_rule(source) or self.reduced_noise(source)

    def outcome_helped_rule(self, source: str) -> bool:
        report = self.result.sources[source]
        return bool(report.informs_variation or report.informs_average)

    @property
    def with_outcome(self) -> list[str]:
        """The sources whose outcome was used."""
        return [name for name, source in self.result.sources.items() if source.has_outcome]

    @property
    def shares_effects(self) -> bool:
        """Whether there are intervals under "effects", which the paper's preset and earlier releases lack."""
        return "effects" in self.result.assuming

    @property
    def controls_method(self) -> str:
        """The method that the guard speaks of."""
        return "ho" if self.settings.method == "ho" else "he"

    @property
    def warnings(self) -> list[str]:
        """The result's warnings, with those that many sources share told once."""
        return merged(self.result.warnings, self.result.sources if self.shares_effects else ())

    def reduced_noise(self, source: str) -> bool:
        """Return whether the source took noise off the search's rewards, and the rule differs from the primary's."""
        return self.fit is not None and source in self.fit.search.quieted_by and self.rule_was_changed

    def rows(self, source: str) -> Count:
        return self.mask.count(self.result.rows[source])

    def arms(self, source: str = PRIMARY) -> dict[str, Count]:
        counts = self.result.counts[source].arms
        return dict(zip(counts, self.mask.parts(list(counts.values())), strict=True))

    def too_few(self, source: str) -> bool:
        return self.mask.count(self.result.counts[source].patients).small

    @property
    def estimates_withheld(self) -> bool:
        return self.too_few(PRIMARY) or (self.fit is not None and self.mask.count(self.fit.held_out_patients).small)

    @property
    def has_small_group(self) -> bool:
        """Whether the primary, one of its arms or one of the rule's leaves has too few patients to show."""
        small_leaf = any(self.mask.count(leaf.rows).small for leaf in self.result.leaves)
        return self.estimates_withheld or small_leaf or any(count.small for count in self.arms().values())

    @property
    def has_unvalued_rows(self) -> bool:
        """Whether an evaluated rule could not be valued for some of the primary's rows."""
        leaves = self.result.leaves
        return bool(leaves) and sum(leaf.rows for leaf in leaves) != self.result.rows[PRIMARY]

    def cap(self, arm: str) -> float:
        return self.settings.cap.get(arm, 1)

    def gain_rests_on_few(self, arm: str) -> bool:
        """A gain over one arm for all comes from those who got it, and those whom the rule gives another."""
        others = sum(leaf.rows for leaf in self.result.leaves if arm_key(leaf.recommend) != arm and not leaf.exception)
        return self.arms()[arm].small or self.mask.count(others).small

    def shown_gains(self, one_arm: Mapping[str, T]) -> dict[str, T | None]:
        """Return the gain over each arm for all, unless that is the rule itself. One that is withheld is None."""
        alternatives = (arm for arm in one_arm if self.advised_arms != {arm})
        return {arm: None if self.gain_rests_on_few(arm) else one_arm[arm] for arm in alternatives}

    def arm_name(self, arm: Label) -> str:
        return self.glossary.arm(self.settings.treatment, arm_key(arm))

    def colour(self, arm: Label) -> str:
        arms = list(self.result.counts[PRIMARY].arms)
        return colour_of(arms.index(arm_key(arm)) if arm_key(arm) in arms else 0)

    @property
    def knows_propensity(self) -> bool:
        """Whether the propensities were stated."""
        return isinstance(self.settings.learners.get("propensity"), dict)

    def names(self, columns: Iterable[str]) -> list[str]:
        return list(map(self.glossary.name, columns))

    def glossed(self, sentence: str) -> str:
        return glossed(sentence, self.glossary, self.settings.treatment)


class OutcomeText:
    """The `OutcomeWords` of a result, with the outcome's label and unit filled in."""

    def __init__(self, words: OutcomeWords, settings: ReportedSettings, glossary: Glossary, is_binary: bool) -> None:
        column = settings.outcome
        labels = {
            "name": glossary.name(column),
            "with_unit": glossary.measure(column),
            "unit": glossary.amount(column, ""),
            "one": glossary.value(column, "1"),
            "early": listed([glossary.name(name) for name in words.intermediates]),
        } | _of_a_time(column, glossary)
        self.quantity, self.event, self.assumption = (
            Template(text).safe_substitute(labels) for text in (words.quantity, words.event, words.assumption)
        )
        self.is_chance, self._is_share = words.is_chance, is_binary and words.quantity == OutcomeWords().quantity
        self.better = "higher" if settings.direction == "maximize" else "lower"
        self.states = words.states | {"unknown": "No outcome"}

    def value(self, mean: str) -> str:
        """Return what a value is, with these words for a mean."""
        return self.quantity if self.is_chance else f"{mean} {self.quantity}"

    @property
    def name(self) -> str:
        """Such as "the average of weight in kg". It may end in a comma, which the rest of a sentence needs."""
        return f"the share with {self.event}" if self._is_share else f"the {self.value('average of')}"

    @property
    def scale(self) -> str:
        return f"{self.name.rstrip(',')}; {self.better} is better"

    @property
    def subtitle(self) -> str:
        return f"T{self.scale[1:]}"


def _of_a_time(column: str, glossary: Glossary) -> dict[str, str]:
    """Return the words for a time to an event, whose column may be named for the time, for the event, or for both."""
    name, time, has_unit = glossary.name(column), glossary.measure(column), bool(glossary[column].unit)
    if until := re.fullmatch(rf"(?:{_TIMES})[ _](?:to|until)[ _](.+)", name, re.IGNORECASE):
        event = "the event" if until[1].lower() == "event" else until[1]
    else:
        event = "the event" if re.fullmatch(_TIMES, name, re.IGNORECASE) else f"the event ({name})"
    is_a_time = len(name) <= 3 or re.search(f"{_TIMES}|surviv|follow|duration", name, re.IGNORECASE)
    return {
        "event": event,
        "time": time if is_a_time else f"time to {time}",
        "for": "for" if has_unit else "until time",
        "within": "within" if has_unit else "by time",
    }


def _flags(result: Result) -> set[str]:
    """Return the covariates that hold only 0 and 1, or false and true."""
    levels: dict[str, set[str]] = {}
    if primary := result.covariates.get(PRIMARY):
        levels = {name: set(each.levels) for name, each in primary.columns.items() if each.levels and not each.other}
    for name, described in result.baseline.covariates.items() if result.baseline else ():
        if not described.measurement and not any(each.other for each in described.categories):
            levels[name] = {level for each in described.categories for level in each.levels}
    return {name for name, held in levels.items() if held and {TRUTHS.get(each, each) for each in held} <= {"0", "1"}}


def glossed(sentence: str, glossary: Glossary, treatment: str) -> str:
    """Return the sentence with a label in brackets after each quoted column, and each arm, that has one.

    The raw names stay, because the remedy is in the job or the data. A test of a flag becomes its no or its yes.
    """
    columns = {repr(column): entry.name for column, entry in glossary.entries.items()}
    # An arm is written with its type: '1', 1, 1.0 or True.
    arms = {
        spelling: name
        for arm, name in glossary[treatment].values.items()
        for spelling in (repr(arm), arm, f"{arm}.0", arm.title())
    }

    def gloss(match: re.Match[str]) -> str:
        name = arms.get(match["arm"]) if match["arm"] else columns.get(match[0])
        return f"{match[0]} ({name})" if name else match[0]

    for column in filter(sentence.__contains__, glossary.flags):
        for tests, value in ((r"<= 0|is at most 0|is below 1|is 0", "0"), (r"> 0|is above 0|is at least 1|is 1", "1")):
            words = f"{column} is {glossary.value(column, value)}".replace("\\", r"\\")
            sentence = re.sub(rf"(?<!\w){re.escape(column)} (?:{tests})(?!\.?\d)", words, sentence)
    return _NAMES.sub(gloss, sentence)
