"""The page for a site's reviewer. It is made from the request and the reply alone, so it tells no more than they do."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

from coda_spark.data.rows import BLOCKS
from coda_spark.federation.contrast_messages import ContrastQuestions
from coda_spark.federation.messages import Message, message_text, reply_path
from coda_spark.federation.outcome_request import OutcomeRequest
from coda_spark.federation.protocol import Checked, Protocol
from coda_spark.federation.protocol_words import ProtocolWords
from coda_spark.federation.questions import read_questions
from coda_spark.federation.second_reply import withheld
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import Study
from coda_spark.results.report.page import filled
from coda_spark.schemas.json_files import Json

# Every field of a reply has its line here, or no page is made.
_ENVELOPE = ("format_version", "kind", "site", "round", "release", "study", "request", "min_count", "seal")
_FIELDS = {
    "rows": "A digest of all of the rows, by which the lead notices one table sent twice. It has no noise, so a lead "
    "who knew every other row exactly could test a guess at the last.",
    "counts": "About how many rows there are: in all, in each arm, left out, and with a gap in each column.",
    "cells": "Each covariate in steps: a rounded typical value, or a level's number, and how many patients are nearest "
    "to it. The lowest and highest patients count in the outer steps, and do not shape them.",
    "correlations": "How strongly each pair of covariates go together, to two decimal places.",
    "intermediates": "For each early outcome: the share of each arm that has it, a formula for its average from the "
    "steps and the arm, and the spread around that formula.",
    "propensity": "A formula for the chance of each treatment, from the steps.",
    "overlap": "How alike the patients of the arms are, before and after weighting by those chances.",
    "lessons": "Formulas for how much treatment moves each early outcome, and in whom. There is one for each of a few "
    "random parts of the patients, and one for all. With each go totals of how the effect rises along "
    "each measurement.",
    "ineligible": "About how many rows were left out as not eligible.",
    "checked": "The units that this site states, and which of those columns look as if they were in another.",
    "weighted": "Whether the site has the sampling weights that the lead named.",
    "outcome": "Of the outcome: which arms have enough of it. To learn who responds, also a formula for the difference "
    "that treatment makes, and totals of what that formula misses, in groups of patients. No average outcome is sent.",
    "contrasts": "For each rule and each arm, how much better or worse patients fare under the rule than under that "
    "arm, and the uncertainty of that. It is given for each group to which the rule gives one arm.",
    "guard": "In each arm, weighted totals of how far each early outcome lies from its formula: plain, and along each "
    "covariate and pair of measurements. Where the lead assumes the same mix of patients, also totals of the steps and "
    "of its own formula. With these the lead tests whether the sites are comparable. If the lead sent a "
    "formula for the outcome from the early ones, also totals of that, and of the early ones' squared distances.",
    "answers": "For each rule, a weighted average of how far each early outcome lies from its formula among the "
    "patients who were treated as the rule says, and its spread. Where gains are asked for, the same for the "
    "difference between the rule and each arm. The lead's formula for the outcome counts as one more early outcome.",
}


class Field(NamedTuple):
    name: str
    meaning: str
    numbers: int


def review_page(request: Message, reply: Json) -> str:
    study = Study.from_json(request.content["study"])
    sent = {name: held for name, held in reply.items() if name not in _ENVELOPE and held is not None}
    protocol = ProtocolWords(study, Protocol.read(request))
    summary = SiteSummary.from_json(reply, study) if request.round == 1 else None
    empty = summary.counts.missing == summary.counts.used if summary else ()
    checked = Checked.parse(reply["checked"]) if "checked" in reply else None
    absent = list(compress([*study.names, *study.intermediates], empty))
    return filled(
        "review.html",
        request=request,
        reply=reply,
        reply_name=reply_path(request).name,
        kilobytes=-(-len(message_text(reply)) // 1000),
        study=study,
        warnings=list(withholdings(study, reply)),
        fields=[Field(name, _FIELDS[name], _numbers_in(held)) for name, held in sent.items()],
        summary=summary,
        protocol=protocol,
        columns=protocol.columns(checked, absent, shares_outcome=sends_outcome(reply)),
        questions=read_questions(request) if request.round == 2 else [],
        blocks=BLOCKS,
        in_words=lambda rule: rule._labelled(protocol.protocol.glossary),
        outcome=OutcomeRequest.within(request.content, study),
        sends_outcome=sends_outcome(reply),
        contrasts=ContrastQuestions.within(request, study),
    )


def sends_outcome(reply: Json) -> bool:
    """Return whether anything of the outcome is in a reply."""
    return bool(reply.get("outcome") or reply.get("contrasts", {}).get("gains"))


def withholdings(study: Study, reply: Json) -> Iterator[str]:
    min_count = reply["min_count"]
    for number, answer in enumerate(reply.get("answers", ()), start=1):
        for what, why in withheld(answer["withheld"], study, min_count):
            yield f"For question {number}, the site withholds {what}, because {why}."
    for name, cells in zip(study.names, reply.get("cells", ()), strict=False):
        if not cells["knots"]:
            yield f"The reply says that the site lacks {name!r}, so it will lend nothing to the value."
    for name, stored in zip(study.intermediates, reply.get("intermediates", ()), strict=False):
        if thin := [arm for arm, enough in zip(study.arms, stored["enough"], strict=True) if not enough]:
            yield (
                f"No model or sum of {name!r} is sent for the arms {thin}: too few patients have it, or "
                "differ in it, or one of them would outweigh the rest."
            )


def _numbers_in(held: Any) -> int:
    if isinstance(held, dict | list):
        return sum(map(_numbers_in, held.values() if isinstance(held, dict) else held))
    return isinstance(held, int | float) and not isinstance(held, bool)
