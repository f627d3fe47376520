"""The rules of a second request: as they are sent, and as a site applies them to its encoded rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, StrictBool

from coda_spark.arrays import Ints, places, take_rows
from coda_spark.cells import label_text
from coda_spark.data.rows import BLOCKS
from coda_spark.estimation.value_pass import Request
from coda_spark.federation.fields import Part, counts, require
from coda_spark.federation.messages import Message, digest
from coda_spark.federation.study import Study
from coda_spark.rules.features import Columns
from coda_spark.rules.rule import Rule
from coda_spark.rules.stored import rule_from_json, rule_to_json
from coda_spark.schemas.json_files import Json

_MOST_QUESTIONS = 2
_NOT_SENT = ("labels", "seen", "reference")  # the last two describe the patients that it was learned from


class _RuleForBlocks(Part):
    blocks: Annotated[Ints, counts(-1, most=BLOCKS - 1)]
    rule: Json


class _StoredQuestion(Part):
    gains: StrictBool
    rules: list[_RuleForBlocks] = Field(max_length=BLOCKS)


def rule_json(rule: Rule) -> Json:
    return {key: held for key, held in rule_to_json(rule._pruned()).items() if key not in _NOT_SENT}


def question_json(request: Request) -> Json:
    """Return a value's rule as a second request states it, for all blocks of patients."""
    assert request.rule is not None
    return {"gains": request.gains, "rules": [{"blocks": list(range(BLOCKS)), "rule": rule_json(request.rule)}]}


@dataclass(frozen=True)
class Question:
    """One value that the lead asks a site to lend to."""

    rules: Sequence[tuple[list[int], Rule]]  # each with the blocks of patients that it is applied to
    gains: bool  # whether the gain over each arm is wanted too
    digest: str  # of the rules and their blocks

    @staticmethod
    def of(rule: Json, origin: str) -> "Question":
        """Return the question of one rule for all patients, which the file `origin` holds."""
        return Question([(list(range(BLOCKS)), rule_from_json(rule, origin))], False, digest(rule))

    @property
    def splits(self) -> bool:
        """Whether it may give two patients different arms."""
        return len(self.rules) > 1 or any(rule._columns for _, rule in self.rules)

    def applies_to(self, study: Study) -> bool:
        has_columns = all(set(rule._columns) <= set(study.names) for _, rule in self.rules)
        return has_columns and all(set(_leaf_labels(rule)) <= set(study.arms) for _, rule in self.rules)

    def arms(self, covariates: Columns, block: Ints, arms: Sequence[str]) -> Ints:
        """Return each row's arm under its block's rule, or -1 if its block has none."""
        assigned = np.full(len(block), -1, np.int64)
        for blocks, rule in self.rules:
            by_leaf = np.array([arms.index(label) for label in _leaf_labels(rule)])
            at = places(np.isin(np.arange(BLOCKS), blocks)[block])
            columns = rule._reading(covariates.frame) if rule._codes else covariates
            assigned[at] = by_leaf[rule._leaf(take_rows(columns.read(rule._features), at))]
        return assigned


def _leaf_labels(rule: Rule) -> list[str]:
    return [label_text(rule._arms[arm]) for arm in rule._leaf_arms()]


def read_questions(request: Message) -> list[Question]:
    least = request.content["models"] is not None  # without them, only contrasts are asked for
    require(least <= len(request.content["questions"]) <= _MOST_QUESTIONS * least, "it has no question, or too many")
    questions = []
    for stored in request.content["questions"]:
        question = _StoredQuestion.parse(stored)
        rules = [(each.blocks.tolist(), rule_from_json(each.rule, str(request.path))) for each in question.rules]
        blocks = [block for its_blocks, _ in rules for block in its_blocks]
        require(0 < len(blocks) == len(set(blocks)), "a question has no block, or one twice")
        questions.append(Question(rules, question.gains, digest(stored["rules"])))
    return questions
