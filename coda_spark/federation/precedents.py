"""What a site has already sent of the same patients, from which a new reply must not differ by only a few."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.errors import InputError
from coda_spark.federation.fingerprints import Fingerprint, rows_apart
from coda_spark.federation.messages import Message, digest
from coda_spark.federation.questions import Asked, read_questions
from coda_spark.federation.record import Entry, Record
from coda_spark.federation.study import Study
from coda_spark.json_files import Json


@dataclass(frozen=True)
class Precedents:
    record: Record
    entries: Sequence[Entry]
    columns: dict[str, str]  # as in `Entry`, of the rows at hand

    def _messages(self, entry: Entry) -> tuple[Message, Json]:
        return self.record.copy("request", entry.request), self.record.copy("reply", entry.reply).content

    def refuse_near_counts(self, request: Message, reply: Json) -> None:
        """Other levels, types or intermediates can move a few patients into another cell, or out of the reply."""
        ours = _counts(request, reply)
        for entry in self.entries:
            if entry.round == 1 and entry.has_the_totals_of(self.columns):
                earlier, its_reply = self._messages(entry)
                theirs = _counts(earlier, its_reply) if its_reply["min_count"] == reply["min_count"] else {}
                for name in sorted(ours.keys() & theirs.keys()):
                    gaps = np.subtract.outer(np.setdiff1d(ours[name], theirs[name]), theirs[name])
                    if (np.abs(gaps) < reply["min_count"]).any():
                        raise InputError(
                            f"{request.path} cannot be answered: its counts of {name!r} would differ by a few patients "
                            f"from those that this site gave on {entry.answered[:10]}. Ask the lead for that "
                            "study's columns and levels. If that reply never left, set record to a new folder."
                        )

    def rules(self, first: Entry, study: Study) -> tuple[list[Asked], list[Ints]]:
        """Those that can be applied again, and for the others how many rows each gave each arm."""
        rules: dict[Asked, None] = {}
        sizes = []
        for entry in self._second_rounds(first):
            request, reply = self._messages(entry)
            questions = read_questions(request.content["questions"], str(request.path))
            for question, answer, assigned in zip(questions, reply["answers"], entry.notes["assigned"], strict=True):
                if any(answer["moments"][0]["sent"]):
                    if question.applies_to(study):
                        rules[question] = None
                    elif len(assigned) == len(study.arms):
                        sizes.append(np.array(assigned))
        return list(rules), sizes

    def other_models(self, first: Entry, ours: Json) -> list[Message]:
        """The requests that had them."""
        requests = {}
        for entry in self._second_rounds(first):
            request, reply = self._messages(entry)
            theirs = request.content["models"]
            was_used = np.any(reply["guard"]["shown"]) or any(
                any(each["moments"][0]["sent"]) for each in reply["answers"]
            )
            if was_used and entry.rows == first.rows and theirs["method"] == ours["method"] and theirs != ours:
                requests[digest(theirs)] = request
        return list(requests.values())

    def _second_rounds(self, first: Entry) -> Iterator[Entry]:
        for entry in self.entries:
            is_near = rows_apart(entry.sketch, first.sketch) < np.inf
            if entry.round == 2 and (is_near or entry.has_the_totals_of(self.columns)):
                yield entry

    def about_rows(self, fingerprint: Fingerprint, fewest: int) -> Iterator[str]:
        """No request changes the rows, so this is for the site to judge. A changed row counts as two."""
        for entry in reversed(self.entries):
            if entry.rows != fingerprint.digest and rows_apart(entry.sketch, fingerprint.sketch) < 2 * fewest:
                yield (
                    f"These rows differ in only a few patients from those behind a reply of {entry.answered[:10]}. "
                    "Both replies together could tell of those patients. If that one was sent, do not send this one."
                )
                return


def _counts(request: Message, reply: Json) -> dict[str, list[int]]:
    """By column. Cells that count a sample of the rows differ by chance, and tell of nobody."""
    study = Study.from_json(request.content["study"])
    counts = {name: cells["patients"] for name, cells in zip(study.names, reply["cells"], strict=True)}
    arms = reply["counts"]["arms"]
    return (counts if sum(reply["cells"][0]["patients"]) == sum(arms) else {}) | {study.treatment: arms}
