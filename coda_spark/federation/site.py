"""A site's side: `answer` reads the requests in a folder, and writes a reply and a reviewer's page for each."""

import operator
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coda_spark.data.rows import one_row_each
from coda_spark.data.source import Source, source_of
from coda_spark.errors import InputError
from coda_spark.federation import contrast_reply
from coda_spark.federation.cell_models import CellModel
from coda_spark.federation.comparisons import applies_to, criterion_of
from coda_spark.federation.contrast_messages import ContrastQuestions
from coda_spark.federation.disclosure import cross_table, sides_by_covariate, sides_of
from coda_spark.federation.effect_models import EffectRequest
from coda_spark.federation.eligible_rows import EligibleRows
from coda_spark.federation.fields import require
from coda_spark.federation.first_reply import first_reply
from coda_spark.federation.formats import in_format_1, same_terms
from coda_spark.federation.grid import Grid
from coda_spark.federation.lead_models import LeadModels, control_models
from coda_spark.federation.messages import (
    Exchange,
    Message,
    digest,
    reply_path,
    sealed,
    write_message,
    write_whole,
)
from coda_spark.federation.noise import Noise
from coda_spark.federation.outcome_request import OutcomeRequest, SentCoding
from coda_spark.federation.outcome_sums import first_of_outcome
from coda_spark.federation.protocol import Checked, Protocol
from coda_spark.federation.protocol_words import ProtocolWords
from coda_spark.federation.questions import Question, read_questions
from coda_spark.federation.record import Entry, Notes, Record
from coda_spark.federation.remote import MIN_COUNT, SITE
from coda_spark.federation.review import review_page, withholdings
from coda_spark.federation.second_reply import SecondReply, SitePass, second_reply
from coda_spark.federation.site_check import SiteCheck
from coda_spark.federation.site_outcome import SiteOutcome
from coda_spark.federation.site_rows import SiteRows, SiteSettings, about_absent, about_rows, where_rows_went
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.study import Study
from coda_spark.federation.suppression import Suppression
from coda_spark.results.printing import section, warning_section
from coda_spark.rules.text import shown
from coda_spark.schemas.json_files import Json
from coda_spark.stages import stage
from coda_spark.threads import one_native_thread

_SAME_TABLE = 0.5  # of the rows in either of two extracts, that are in both


@dataclass(frozen=True, repr=False)
class Answered:
    """What `answer` did. It has exact counts, and is for the site alone."""

    replies: list[Path]  # that were written. Each has a page beside it, ending in .html
    warnings: list[str]
    _rows: Sequence[str] = ()
    _pages: Sequence[Path] = ()  # that were lost, and written again

    def __repr__(self) -> str:
        pages = [section("Written again", *map(str, self._pages))] if self._pages else []
        if not self.replies:
            return "\n\n".join(["Every request has its reply already.", *pages])
        sent = [f"{path}, once a reviewer has read {path.with_suffix('.html').name}" for path in self.replies]
        sections = [section("Rows (these counts stay here)", *self._rows), *pages, section("Send to the lead", *sent)]
        return "\n\n".join([*([warning_section(self.warnings)] if self.warnings else []), *sections])


def answer(
    folder: str | os.PathLike[str],
    frame: Any,
    min_count: int = MIN_COUNT,
    *,
    id: str | None = None,
    record: str | os.PathLike[str] | None = None,
    missing_codes: Mapping[str, Sequence[object]] | None = None,
    share_outcome: bool = False,
    labels: Mapping[str, object] | None = None,
) -> Answered:
    """Answer a lead's requests from a site's own pandas, polars, Arrow or Spark frame.

    Parameters
    ----------
    folder : str or path
        The folder that the lead sent. A reply is written beside each request, with a page for a reviewer to read.
    frame : frame
        The site's covariates, treatment, and intermediates or outcome, under the lead's names. No row of it leaves.
    min_count : int, default 11
        The fewest patients on whom a number in a reply may rest. At least 3.
    id : str, optional
        The column of patients, if one may have several rows. By default, the column that the lead names.
    record : str or path, optional
        Where the site keeps the secret of its noise, and what it has answered. Both rounds need the same one, outside
        `folder`. By default, coda-spark/answered in the user's state folder.
    missing_codes : dict, optional
        For any column, the values that mean unknown at this site. They replace the lead's for that column.
    share_outcome : bool, default False
        Whether differences between arms in the lead's outcome may leave. If not, the outcome's columns are not read.
    labels : dict, optional
        For any column, its unit at this site: `{"bun": {"unit": "mg/dL"}}`. It must be the lead's. A column without
        one is refused if its values look as if they were in another.

    Returns
    -------
    Answered
        Its `replies` are the files to send, and its `warnings` are for the site. Printing it shows exact counts.

    Examples
    --------
    >>> import contextlib, pathlib, tempfile
    >>> import numpy as np, pandas as pd
    >>> from coda_spark import Coda, Remote, Waiting, answer
    >>> rng = np.random.default_rng(0)
    >>> rows = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "m", "y"]).assign(a=rng.integers(2, size=400))
    >>> coda = Coda(covariates=["x"], treatment="a", intermediates=["m"], outcome="y")
    >>> with tempfile.TemporaryDirectory() as root:
    ...     folder = pathlib.Path(root, "north")
    ...     with contextlib.suppress(Waiting):  # the lead writes its first request
    ...         coda.fit(rows[:200], {"north": Remote(folder)})
    ...     answered = answer(folder, rows[200:], record=pathlib.Path(root, "record"))
    >>> [path.name for path in answered.replies]
    ['reply-1.json']
    """
    responder = Responder(folder, SiteSettings.of(min_count, id, record, missing_codes, share_outcome, labels))
    if responder.study is None:
        return responder.nothing_waits()
    wanted = {*responder.study.layout(id or responder.study.id).names.values(), *responder.shared_columns}
    return responder.answer(source_of(SITE, frame, wanted))


class _Examined(NamedTuple):
    """A site's rows, once they are found to suit the request."""

    site: SiteRows
    outcome: SiteOutcome | None  # if it is asked for, and shared
    checked: Checked
    eligible: EligibleRows | None  # if the study says who is
    warnings: list[str]


class Responder:
    """The requests in a folder, and the site's own settings, with which it answers them."""

    def __init__(self, folder: str | os.PathLike[str], settings: SiteSettings) -> None:
        self.exchange, self.settings = Exchange(folder), settings
        if not (requests := self.exchange.requests()):
            raise InputError(f"{folder} holds no request-1.json. Name the folder that the lead sent.")
        firsts: dict[str, Json] = {}  # the first study with each statement of who is eligible
        for request in requests:
            with request.understood():
                study, stored = Study.from_json(request.content["study"]), request.content["study"]
                first = firsts.setdefault(digest(stored.get("eligible")), stored)
                require(in_format_1(stored) == in_format_1(first), "it is of another study")
                # The last request's terms hold. Each one's are read, so that a fault is laid to its own file.
                self.outcome, protocol = OutcomeRequest.within(request.content, study), Protocol.read(request)
                self._coding = SentCoding.parse(request.content["coding"], **study.sizes) if self.outcome else None
        with requests[-1].understood():  # which voids those on other terms
            self.requests = [each for each in requests if same_terms(each.content, requests[-1].content)]
        self.asked = ProtocolWords(study, protocol)
        self.record = Record(settings.record, self.exchange.folder)
        self.study = study if any(map(self._may_need_rows, self.requests)) else None  # None if nothing waits

    @property
    def shared_columns(self) -> list[str]:
        """The outcome's columns, if the lead asks for them and the site allows it."""
        return self.outcome.columns if self.outcome and self.settings.share_outcome else []

    def nothing_waits(self) -> Answered:
        return Answered([], [], (), self._restore_pages())

    def answer(self, source: Source) -> Answered:
        assert self.study is not None
        replies, warnings, rows, pages = [], list(source.notes), [], self._restore_pages()
        with ExitStack() as cleanup:
            cleanup.enter_context(one_native_thread())
            examined = self._examine(source, cleanup)
            site, outcome, warnings = examined.site, examined.outcome, [*warnings, *examined.warnings]
            absent = {*site.absent, *(outcome.absent if outcome else ())}
            for request in filter(self._may_need_rows, self.requests):
                if (sent := self._reply(request)) and self._is_allowed(sent) and {*self._absent_from(sent)} <= absent:
                    continue
                its = outcome if "outcome" in request.content else None
                respond = self._first if request.round == 1 else self._second
                reply, suppression = respond(request, examined._replace(outcome=its))
                page = review_page(request, reply)
                with stage("writing"):
                    write_whole(_page_path(request), page)
                    replies.append(write_message(reply_path(request), reply).path)
                if request.round == 1:
                    warnings += [*about_rows(site, suppression), *self._about_outcome(source, its)]
                warnings += withholdings(self.study, reply)
                rows = list(where_rows_went(site, suppression, reply["min_count"]))
        return Answered(replies, list(dict.fromkeys(warnings)), rows, pages)

    def _read(self, source: Source, cleanup: ExitStack) -> tuple[SiteRows, SiteOutcome | None]:
        study, settings, outcome = self.asked.study, self.settings, None
        if self.outcome and self._coding and settings.share_outcome:
            rows = SiteRows.of(study, source, settings, cleanup, self.outcome)
            with self.requests[-1].understood():
                coding = self._coding.at(rows.encoding)
            outcome = SiteOutcome.of(self.outcome, rows, coding, settings.min_count)
        try:
            return SiteRows.of(study, source, settings, cleanup, needs_intermediates=not outcome), outcome
        except InputError as fault:
            if outcome or any(name in source.table.columns for name in study.intermediates):
                raise
            raise InputError(" ".join([str(fault), *self._about_outcome(source, None)])) from None

    def _about_outcome(self, source: Source, outcome: SiteOutcome | None) -> Sequence[str]:
        if outcome:
            return outcome.warnings(self._outcome_noise(outcome, self.settings.min_count))
        if self.settings.share_outcome or not self.outcome or self.outcome.outcome not in source.table.columns:
            return []
        return [
            f"{source.name} has the outcome {self.outcome.outcome!r}, which the lead asks for. It was not read, and "
            "nothing of it is sent. To allow that, set share_outcome = true, and answer again."
        ]

    def _outcome_noise(self, outcome: SiteOutcome, min_count: int) -> Noise:
        return outcome.noise(self.record.secret(), min_count)

    def _is_allowed(self, reply: Message) -> bool:
        """Return whether a reply was written under today's permission. If not it is replaced, sent or not."""
        entry = self.record.entry(reply.seal)
        return not entry or entry.notes.shares_outcome in (None, self.settings.share_outcome)

    def check(self, source: Source) -> str:
        """Return what the latest request asks, and how the source compares, or refuse it as `answer` would."""
        with ExitStack() as cleanup:
            cleanup.enter_context(one_native_thread())
            site, outcome, checked, _, warnings = self._examine(source, cleanup)
            site.refuse_too_few(self.settings.min_count)
            columns = self.asked.columns(checked, site.absent, shares_outcome=bool(outcome and not outcome.unused))
            warnings = [*source.notes, *warnings, *about_absent(site), *self._about_outcome(source, outcome)]
        eligible = ", or ".join(self.asked.eligible)
        lines = [
            f"eligible: {eligible} ({site.profile.ineligible:,} rows are not)" if eligible else "eligible: everyone"
        ]
        lines += [f"the lead's own patients: {each}" for each in (*self.asked.kept, *self.asked.protocol.words.kept_by)]
        lines += [f"{each.name}{f', {each.label}' * bool(each.label)} [{each.holds}]: {each.found}" for each in columns]
        described = section(f"Against {self.requests[-1].path}", *map(shown, lines))
        return "\n\n".join([described, *([warning_section(warnings)] if warnings else [])])

    def _examine(self, source: Source, cleanup: ExitStack) -> _Examined:
        study, min_count = self.asked.study, self.settings.min_count
        check = SiteCheck(self.asked.protocol, self.settings.labels, source.labels, min_count)
        if study.criterion:  # in another unit, nobody might be eligible
            check.refuse_other_units(source.name, study.criterion.columns)
        (site, outcome), eligible = self._read(source, cleanup), None
        if study.eligible:  # before the raw rows give way to the dataset
            answered = self.record.criteria()
            earlier = [criterion_of(each) for each in answered - {study.eligible} if applies_to(each, study.kinds)]
            eligible = EligibleRows.of(site.profiled, earlier, min_count)
        checked = check.of(
            site, outcome.asked.outcome if outcome and outcome.site.encoding.layout.reads_outcome else None
        )
        if eligible:
            eligible.refuse_singling_out(source.name, site.dataset.patients, is_new=study.eligible not in answered)
        return _Examined(site, outcome, checked, eligible, check.warnings)

    def _reply(self, request: Message) -> Message | None:
        with suppress(InputError):  # a stale or damaged reply is written afresh
            return self.exchange.reply_to(request)
        return None

    def _may_need_rows(self, request: Message) -> bool:
        """Return whether it may need an answer. A first reply that lacked a column does, and voids what followed."""
        if reply := self._reply(request):
            return bool(self._absent_from(reply)) or not self._is_allowed(reply)
        if request.round == 1:
            return True
        firsts = [self._reply(each) for each in self.requests if each.round == 1]
        return not firsts or any(first is None or first.seal == _follows(request) for first in firsts)

    def _absent_from(self, reply: Message) -> list[str]:
        """Return the columns that a first reply lacked. A record of format 1 does not say, but the counts do."""
        if reply.round == 2 or not (entry := self.record.entry(reply.seal)):
            return []
        if entry.notes.absent is not None:
            return entry.notes.absent
        study, counts = Study.from_json(self.requests[0].content["study"]), reply.content["counts"]
        columns = zip([*study.names, *study.intermediates], counts["missing"], strict=True)
        return [name for name, missing in columns if missing == sum(counts["arms"])]

    def _restore_pages(self) -> list[Path]:
        restored = []
        for request in self.requests:
            if not _page_path(request).exists() and (reply := self._reply(request)):
                with reply.understood():
                    page = review_page(request, reply.content)
                write_whole(_page_path(request), page)
                restored.append(_page_path(request))
        return restored

    def _first(self, request: Message, examined: _Examined) -> tuple[Json, Suppression]:
        site, outcome = examined.site, examined.outcome
        with request.understood():
            stored = request.content["lessons"]
            asked = None if stored is None else EffectRequest.from_json(stored, site.study)
        if self._reply(request) is None:  # the lead may have gone on from a reply that has since left this folder
            for later in reversed(self.requests):
                entry = self.record.entry(_follows(later)) if later.round == 2 else None
                if entry and entry.request == request.seal and entry.notes.screen and _is_same_table(entry, site):
                    sent = self.record.copy("reply", entry.reply)
                    if self._is_allowed(sent):
                        return sent.content, entry.notes.screen
        with stage("training"):
            noise = site.noise(self.record.secret(), self.settings.min_count)
            body, suppression = first_reply(site, asked, noise)
            if "outcome" in request.content:
                body["outcome"] = outcome and self._first_of(outcome, SiteSummary.from_json(body, site.study), asked)
        if eligible := examined.eligible:
            ineligible = noise.about("ineligible").redrawn(site.profile.ineligible * eligible.leaves_out_many)
            body |= {"rows": eligible.digest, "ineligible": ineligible}
        absent = [*site.absent, *(outcome.absent if outcome else ())]
        notes = Notes(
            screen=suppression, sketch=site.fingerprint.sketch, absent=absent, eligible=site.study.eligible or None
        )
        return self._recorded(request, examined, body, notes), suppression

    def _first_of(self, outcome: SiteOutcome, summary: SiteSummary, asked: EffectRequest | None) -> Json | None:
        reply = first_of_outcome(outcome, summary.grid, asked, self._outcome_noise(outcome, summary.min_count))
        return None if reply is None else reply.to_json()

    def _second(self, request: Message, examined: _Examined) -> tuple[Json, Suppression]:
        """Return the second reply, from today's rows. Newer ones informed no rule, so they may help to value any."""
        site, outcome, study = examined.site, examined.outcome, examined.site.study
        with request.understood():
            questions = read_questions(request)
            require(all(each.applies_to(study) for each in questions), "a rule has another column or arm")
            contrasts = ContrastQuestions.within(request, study)
            require(questions or contrasts, "it asks nothing")
        if (first := self.record.entry(_follows(request))) is None:
            raise InputError(
                f"{request.path} follows a first reply that is not in this site's record ({self.record.folder}). Set "
                "record to the folder that the first round used, or remove that reply, so that it is answered again."
            )
        with request.understood():  # the site's own models come from its record, which the lead cannot have touched
            sent = self.record.copy("reply", first.reply)
            is_ours = sent.round == 1 and sent.content["study"] == digest(request.content["study"])
            if not is_ours or (suppression := first.notes.screen) is None:
                raise ValueError("it follows another study")
            summary = SiteSummary.from_json(sent.content, study)
            lead = LeadModels.from_json(request.content["models"], study, summary.grid) if questions else None
        site = site if first.notes.sketch else site.as_in_record_format_1()
        if not _is_same_table(first, site):
            since = f"since its first reply, on {first.answered[:10]}"
            how = f"too much {since}" if first.notes.sketch else f"{since}, whose earlier release allows no change"
            raise InputError(
                f"{request.path} cannot be answered: this site's rows have changed {how}. Answer from that extract, "
                "or remove that reply, so that it is answered again."
            )

        min_count = max(self.settings.min_count, summary.min_count)
        noise, body = site.noise(self.record.secret(), min_count), {"min_count": min_count, "rows": summary.rows}
        if lead:
            for_controls = noise.about(first.reply, request.content["models"])
            body = _controls(site, suppression, summary, lead, questions, for_controls).to_json()
        if contrasts:
            with stage("valuing"):
                # The outcome leaves only if the first reply, which the lead has gone by, offered it.
                own = self._outcome_noise(outcome, min_count) if outcome and sent.content.get("outcome") else None
                if outcome and own and (enough := outcome.enough(own)).any():
                    body["contrasts"] = contrast_reply.of_outcome(outcome, enough, contrasts, own).to_json()
                else:
                    body["contrasts"] = contrast_reply.of_intermediates(
                        site, summary, suppression, contrasts, noise
                    ).to_json()
        return self._recorded(request, examined._replace(site=site), body, Notes()), suppression

    def _recorded(self, request: Message, examined: _Examined, body: Json, notes: Notes) -> Json:
        body = body | ({"checked": examined.checked.to_json()} if "units" in request.content else {})
        origin = {"study": digest(request.content["study"]), "request": request.seal}
        if "outcome" in request.content:
            notes = notes.replaced(shares_outcome=self.settings.share_outcome)
        version = request.content["format_version"]
        reply = sealed("reply", request.content["site"], request.round, version, origin | body)
        with stage("writing"):
            self.record.add(request, reply, examined.site.fingerprint.digest, notes)
        return reply


def _controls(
    site: SiteRows,
    suppression: Suppression,
    summary: SiteSummary,
    lead: LeadModels,
    questions: Sequence[Question],
    noise: Noise,
) -> SecondReply:
    """Return the evidence of likeness, and the moments of the controls for "he" or "ho"."""
    if lead.link:
        rows = suppression(site.training[noise.about("link").keeps(site.training.unit)])
        cells = summary.grid.cells(site.study.coder(site.encoding)(rows.x))
        if not len(rows) or lead.link.sets_few_apart(rows, cells, summary, noise.min_count):
            lead = lead.model_copy(update={"link": None})
    models, grid = control_models(SITE, site.study, lead, summary, site.study.coder(site.encoding)), summary.grid
    with stage("valuing"), np.errstate(over="ignore", invalid="ignore"):
        summing = SitePass(site, suppression, summary, lead.method, models, questions, noise)
        sums = site.dataset.table.reduce(summing, operator.add)
    shows_outcome = not _sets_few_apart(lead.outcome, site, suppression, grid, noise.about("outcome"))
    basis, has_link = models.guard_basis, lead.link is not None
    return second_reply(sums, grid, basis, noise, summary.rows, shows_outcome=shows_outcome, has_link=has_link)


def _follows(request: Message) -> str:
    with request.understood():
        require(isinstance(seal := request.content["follows"], str), "follows is not a seal")
        return seal


def _page_path(request: Message) -> Path:
    return reply_path(request).with_suffix(".html")


def _is_same_table(first: Entry, site: SiteRows) -> bool:
    """Return whether a first reply still describes these rows. In format 1 any new row would shift the blocks."""
    if not first.notes.sketch:
        return site.fingerprint.digest == first.rows
    return site.fingerprint.overlap(first.notes.sketch) >= _SAME_TABLE


def _sets_few_apart(model: CellModel, site: SiteRows, suppression: Suppression, grid: Grid, noise: Noise) -> bool:
    """Return whether a term of the lead's model sets a few patients apart, in a draw. Nobody counts as a few."""
    if not model.terms:
        return False
    rows = suppression(site.training[noise.keeps(site.training.unit)])
    cells = grid.cells(site.study.coder(site.encoding)(rows.x[one_row_each(rows.unit)]))
    sides = (
        sides_by_covariate((each.covariate, sides_of(each(cells))) for each in term.factors) for term in model.terms
    )
    return not len(cells) or any(cross_table(each).min() < noise.min_count for each in sides)
