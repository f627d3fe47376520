"""A site's side: `answer` reads the requests in a folder, and writes a reply and a reviewer's page for each."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coda_spark.checks.odd_values import about_odd_values
from coda_spark.data.source import Source, source_of
from coda_spark.errors import InputError
from coda_spark.federation.disclosure import sets_few_apart, sides_of
from coda_spark.federation.fields import require, typed
from coda_spark.federation.fingerprints import Fingerprint
from coda_spark.federation.first_reply import first_reply
from coda_spark.federation.grid import Grid
from coda_spark.federation.messages import Exchange, Message, digest, reply_path, sealed, write_message, write_whole
from coda_spark.federation.models import CellModel
from coda_spark.federation.pairing import LeadModels, paired
from coda_spark.federation.portrait import Portrait
from coda_spark.federation.precedents import Precedents
from coda_spark.federation.questions import read_questions
from coda_spark.federation.record import Entry, Record, column_digests
from coda_spark.federation.remote import MIN_COUNT, SITE
from coda_spark.federation.review import review_page, withholdings
from coda_spark.federation.screening import Screen
from coda_spark.federation.second_reply import second_reply
from coda_spark.federation.site_lessons import Syllabus
from coda_spark.federation.site_pass import SitePass
from coda_spark.federation.site_rows import SiteRows
from coda_spark.federation.study import Study
from coda_spark.fitting.sites import Lender
from coda_spark.inference.rows import one_row_each
from coda_spark.json_files import Json
from coda_spark.results.printing import section, warning_section
from coda_spark.stages import stage
from coda_spark.threads import one_native_thread

_LEAST_MIN_COUNT = 3  # of two patients, one always makes up most of a sum


@dataclass(frozen=True, repr=False)
class Answered:
    """What `answer` did. It has exact counts, and is for the site alone."""

    replies: list[Path]  # that were written. Each has a page beside it, ending in .html
    warnings: list[str]
    _rows: Sequence[str] = ()

    def __repr__(self) -> str:
        if not self.replies:
            return "Every request has its reply already."
        sent = [f"{path}, once a reviewer has read {path.with_suffix('.html').name}" for path in self.replies]
        sections = [section("Rows (these counts stay here)", *self._rows), section("Send to the lead", *sent)]
        return "\n\n".join([*([warning_section(self.warnings)] if self.warnings else []), *sections])


def answer(
    folder: str | os.PathLike[str],
    frame: Any,
    min_count: int = MIN_COUNT,
    *,
    id: str | None = None,
    record: str | os.PathLike[str] | None = None,
) -> Answered:
    """Answer a lead's requests from a site's own pandas, polars, Arrow or Spark frame.

    `id` names the column of patients, if a patient may have several rows. `record` is the folder in which the site
    remembers what it has answered.
    """
    desk = Desk.at(folder, min_count, id, record)
    if desk.study is None:
        return Answered([], [])
    wanted = {*desk.study.layout(id or desk.study.id).names.values()}
    return desk.answer(source_of(SITE, frame, wanted))


@dataclass(frozen=True)
class Desk:
    """The requests that wait for a reply, and the site's own terms."""

    requests: Sequence[Message]
    study: Study | None  # None if none waits
    min_count: int
    id: str | None
    record: Record

    @staticmethod
    def at(
        folder: str | os.PathLike[str], min_count: int, id: str | None, record: str | os.PathLike[str] | None
    ) -> Desk:
        if not isinstance(min_count, Integral) or min_count < _LEAST_MIN_COUNT:
            raise InputError(f"min_count is {min_count!r}. Use a whole number of {_LEAST_MIN_COUNT} or more.")
        exchange = Exchange.at(folder)
        if not (requests := exchange.requests()):
            raise InputError(f"{folder} holds no request-1.json. Name the folder that the lead sent.")
        waiting = [request for request in requests if not _is_answered(exchange, request)]
        study = None
        for request in waiting:
            with request.understood():
                study = Study.from_json(request.content["study"])
                require(request.content["study"] == waiting[0].content["study"], "the folder holds two studies")
        return Desk(waiting, study, int(min_count), id, Record.at(record, exchange.folder))

    def answer(self, source: Source) -> Answered:
        assert self.study is not None
        replies, warnings = [], list(source.notes)
        with ExitStack() as cleanup:
            site = SiteRows.of(self.study, source, self.id, cleanup)
            cleanup.enter_context(one_native_thread())
            for request in self.requests:
                before = Precedents(self.record, self.record.entries(), column_digests(site))
                made = (self._first if request.round == 1 else self._second)(request, site, before)
                origin = {"study": digest(request.content["study"]), "request": request.seal}
                reply = sealed("reply", request.content["site"], request.round, origin | made.body)
                cautions = list(before.about_rows(made.fingerprint, self.min_count))
                page = review_page(request, reply, cautions)
                with stage("writing"):
                    self.record.add(request, reply, before.columns, made.fingerprint, made.notes)
                    write_whole(reply_path(request).with_suffix(".html"), page)
                    replies.append(write_message(reply_path(request), reply).path)
                warnings += about_odd_values(site.found, [site.sample] if request.round == 1 else [])
                warnings += [*cautions, *withholdings(self.study, reply)]
            return Answered(replies, list(dict.fromkeys(warnings)), list(_where_rows_went(site, made.portrait)))

    def _first(self, request: Message, site: SiteRows, before: Precedents) -> _Made:
        with request.understood():
            asked = request.content["lessons"]
            syllabus = None if asked is None else Syllabus.from_json(asked, site.study)
        with stage("training"):
            screen = site.screen(self.min_count)
            tally = site.tally(screen)
            body = first_reply(site, syllabus, screen, tally, self.min_count)
        before.refuse_near_counts(request, body)
        notes = {"screen": screen.to_json(), "is_plain": site.is_plain}
        return _Made(body, tally.fingerprint, Portrait.from_json(body, site.study), notes)

    def _second(self, request: Message, site: SiteRows, before: Precedents) -> _Made:
        with request.understood():
            follows = typed(request.content["follows"], str)
            questions = read_questions(request.content["questions"], str(request.path))
            require(all(each.applies_to(site.study) for each in questions), "a rule has another column or arm")
        if (first := next((entry for entry in before.entries if entry.reply == follows), None)) is None:
            raise InputError(
                f"{request.path} follows a first reply that is not in this site's record ({self.record.folder}). Set "
                "record to the folder that the first round used, or remove that reply, so that it is answered again."
            )
        portrait, lead, lender = self._pair(request, site)
        if first.columns != before.columns:
            raise _changed(request, first)
        rules, sizes = before.rules(first, site.study)
        models = [self._pair(earlier, site)[2] for earlier in before.other_models(first, request.content["models"])]
        screen, grid = Screen.from_json(first.notes["screen"]), portrait.grid
        is_plain = first.notes["is_plain"] and not site.has_id
        table = site.plain_table() if is_plain else site.sample.table
        layout = site.found.encoding, site.has_id, not is_plain and site.sample.clustered, screen
        with stage("valuing"), np.errstate(over="ignore", invalid="ignore"):
            sums = table.reduce(SitePass(*layout, lead.method, lender, grid, questions, rules, models), operator.add)
        if sums.fingerprint.digest != portrait.rows:
            raise _changed(request, first)

        fewest = max(self.min_count, portrait.min_count)
        shows_outcome = not _sets_few_apart(lead.outcome, site, screen, grid, fewest)
        body = second_reply(sums, grid, lender.probe, sizes, fewest, shows_outcome=shows_outcome)
        assigned = [each.assigned.tolist() for each in sums.questions]
        return _Made(
            {"min_count": fewest, "rows": portrait.rows} | body, sums.fingerprint, portrait, {"assigned": assigned}
        )

    def _pair(self, request: Message, site: SiteRows) -> tuple[Portrait, LeadModels, Lender]:
        """The site's own models come from its record, which the lead cannot have touched."""
        with request.understood():
            study = Study.from_json(request.content["study"])
            first = self.record.copy("reply", request.content["follows"])
            is_ours = first.round == 1 and first.content["study"] == digest(request.content["study"])
            require(is_ours, "it follows another study")
            portrait = Portrait.from_json(first.content, study)
            lead = LeadModels.from_json(request.content["models"], study, portrait.grid)
        return portrait, lead, paired(SITE, study, lead, portrait, study.coder(site.found.encoding))


def _sets_few_apart(model: CellModel, site: SiteRows, screen: Screen, grid: Grid, fewest: int) -> bool:
    """Of a model that the lead sent."""
    if not model.terms:
        return False
    rows = screen(site.sample.training)
    cells = grid.cells(site.study.coder(site.found.encoding)(rows.x[one_row_each(rows.unit)]))
    return any(sets_few_apart([sides_of(each(cells)) for each in term.factors], fewest) for term in model.terms)


class _Made(NamedTuple):
    body: Json
    fingerprint: Fingerprint
    portrait: Portrait
    notes: Json  # as in `Entry`


def _where_rows_went(site: SiteRows, portrait: Portrait) -> Iterator[str]:
    census, filtered = portrait.census, site.found.sources[0].filtered
    profile, layout = site.profile, site.found.encoding.layout
    yield f"{census.used:,} of {profile.read + filtered:,} rows used, of {census.patients:,} patients"
    yield f"left out: {filtered:,} by where, {profile.missing_treatment:,} with no treatment"
    for arm, used in zip(site.study.arms, census.arms.tolist(), strict=True):
        if left_out := profile.labels["a"].levels[arm] - used:
            why = "share their missing or extreme intermediates" if used else "are in that arm"
            yield f"left out: {left_out:,} of arm {arm!r}, because fewer than {portrait.min_count} patients {why}"
    for inner, missing in zip(layout.intermediates, census.missing[len(layout.covariates) :].tolist(), strict=True):
        if missing:
            yield f"without {layout.names[inner]!r}: {missing:,}, with any whose value is extreme or among too few"


def _is_answered(exchange: Exchange, request: Message) -> bool:
    with suppress(InputError):  # a stale or damaged reply is written afresh
        return exchange.reply_to(request) is not None
    return False


def _changed(request: Message, first: Entry) -> InputError:
    return InputError(
        f"{request.path} cannot be answered: this site's rows have changed since its first reply, on "
        f"{first.answered[:10]}. Answer from the same extract, or ask the lead to start again in an empty folder."
    )
