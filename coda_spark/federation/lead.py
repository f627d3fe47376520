"""The lead's side. It keeps nothing but the folders: each run works its requests out again, and finds them there."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from coda_spark.data.dataset import Dataset
from coda_spark.data.shared_intermediates import IntermediateCoverage, SharedIntermediates
from coda_spark.diagnostics.guard.comparisons import GuardBasis
from coda_spark.diagnostics.input_warnings import lending_warnings
from coda_spark.errors import InputError, Waiting
from coda_spark.estimation.estimators import EFFECTS, estimator_of
from coda_spark.estimation.value_pass import Request
from coda_spark.federation.contrast_messages import ContrastReply, ContrastRequest, rules_for_all
from coda_spark.federation.effect_models import EffectReply, EffectRequest
from coda_spark.federation.effect_pooling import pool_effects
from coda_spark.federation.fields import Count, Part, require
from coda_spark.federation.formats import format_of, in_format_1, of_same_patients, same_terms
from coda_spark.federation.lead_models import LeadModels, control_models
from coda_spark.federation.messages import Exchange, Message, reply_path, sealed
from coda_spark.federation.outcome_request import OutcomeRequest, SentCoding
from coda_spark.federation.outcome_sums import OutcomeReply
from coda_spark.federation.protocol import Protocol
from coda_spark.federation.questions import question_json
from coda_spark.federation.remote import Remote
from coda_spark.federation.remote_source import Answers, RemoteSource, SilentSource, lacks_of, summary_warnings
from coda_spark.federation.second_reply import SecondReply
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.federation.stand_ins import stand_ins
from coda_spark.federation.study import Study
from coda_spark.rules.exceptions import Exceptions
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.settings import Settings
from coda_spark.sources.auxiliary import AuxiliarySource, ControlModels
from coda_spark.stages import stage
from coda_spark.threads import one_native_thread

_AT_THE_SITE = ("intermediates", "auxiliary_propensity", "sampling")  # the learners whose models must cross


@dataclass
class _Correspondence:
    """The requests to one site."""

    name: str
    exchange: Exchange
    requests: list[Message]

    def request(self, round_: int, body: Json, needed: Sequence[str]) -> Message:
        """Return the latest request that has the terms of `body` and its `needed` fields, or else write a new one."""
        is_void = False  # a site answers no request that was followed by one on other terms
        for request in reversed(self.requests):
            with request.understood():
                stands = same_terms(request.content, body)
                is_void |= not stands
                agrees = (
                    stands and request.round == round_ and all(request.content.get(key) == body[key] for key in needed)
                )
                if agrees and (not is_void or reply_path(request).exists()):
                    return request
        self.requests.append(self.exchange.ask(sealed("request", self.name, round_, format_of(body), body)))
        return self.requests[-1]

    def following(self, first: Message) -> Iterator[Message]:
        """Yield the second requests that follow this reply, latest first."""
        return (each for each in reversed(self.requests) if each.content.get("follows") == first.seal)


class _Ineligible(Part):
    ineligible: Count


class _Lender(NamedTuple):
    """A site that has something to lend, and so gets a second request."""

    first_reply: Message
    lead_models: Json | None  # None, as is the basis, if it lends no intermediate
    guard_basis: GuardBasis | None


class Lead:
    """The `Network` of one run. Each of its two rounds raises `Waiting` until the replies are there."""

    def __init__(self, settings: Settings, remotes: Mapping[str, Remote]) -> None:
        _refuse_what_cannot_cross(settings)
        self._settings, self._remotes = settings, remotes
        self._sites: dict[str, _Correspondence] = {}
        self._lenders: dict[str, _Lender] = {}
        self._informed_by: list[str] | None = None  # the seals of the first replies behind the rules
        self._second_replies: dict[str, Answers] | None = None
        folders: dict[str, str] = {}
        for name, remote in remotes.items():
            if (other := folders.setdefault(os.path.realpath(remote.folder), name)) != name:
                raise InputError(f"{other} and {name} have the same exchange folder. Give each site its own.")
            exchange = Exchange(remote.folder)
            self._sites[name] = _Correspondence(name, exchange, exchange.requests())

    @property
    def names(self) -> list[str]:
        return list(self._remotes)

    def sources(
        self, recorded: Dataset, completed: Dataset, exceptions: Exceptions, *, learns: bool
    ) -> list[AuxiliarySource]:
        """Return the sites as the first round shows them."""
        # A request has a digest of the primary's table, which must not depend on a model.
        settings, primary = self._settings, replace(completed, table=recorded.table)
        self._study = study = Study.of(primary, settings)
        for site in self._sites.values():
            _refuse_other_study(site, study)
        asked = EffectRequest.of(study, settings) if learns and settings.rewards == "effects" else None
        self._primary, self._exceptions = primary, exceptions
        protocol = Protocol.of(primary, study, settings)
        self._terms = protocol.to_json() | {  # what both rounds state: the study, the offers and the words
            "study": study.to_json(),
            "outcome": OutcomeRequest.of(settings).to_json(),
            "coding": SentCoding.of(recorded, study, settings.mask_below).to_json(),
        }
        body = self._terms | {"lessons": asked and asked.to_json()}
        needed = ["lessons"] if asked else []
        sent = {name: site.request(1, body, needed) for name, site in self._sites.items()}
        replies = self._replies(sent)
        with stage("reading replies"), one_native_thread():
            coverage = IntermediateCoverage.of(primary.rows, primary.training, len(study.arms))
            sites = [self._source(name, reply, primary, coverage) for name, reply in replies.items()]
            _refuse_same_rows(sites)
            for source in sites:
                source.warnings += protocol.warnings_of(sent[source.name], replies[source.name])
            if asked:
                self._add_effect_models(sites, replies, asked)
        silent = [SilentSource(name) for name in self._sites if name not in replies]
        for each in silent:
            each.warnings = [*_about_settings(settings), f"{each.name} did not answer, and the run went on without it."]
        return [*sites, *silent]

    def _second_round(self, requests: Sequence[Request]) -> dict[str, Answers]:
        """Return the reply of each lender that answered. All are asked when the first is needed."""
        if self._second_replies is None:
            told, sent, contrasts = [each for each in requests if each.subject], {}, {}
            for name, (first, models, _) in self._lenders.items():
                questions = list(map(question_json, told)) if models else []
                needed = {"follows": first.seal, "questions": questions, "models": models}
                if "outcome" in first.content:  # an older site knows nothing of contrasts
                    contrasts[name] = self._contrasts(name, requests)
                    needed["contrasts"] = contrasts[name].to_json()
                body = self._terms | {"informed_by": self._informed_by} | needed
                sent[name] = self._sites[name].request(2, body, list(needed))
            self._second_replies = {
                name: self._second_reply(name, reply, told, contrasts.get(name))
                for name, reply in self._replies(sent).items()
            }
        return self._second_replies

    def _contrasts(self, name: str, requests: Sequence[Request]) -> ContrastRequest:
        """Return what a site is asked of its effects. Its own gains are of the rule, and of any learned without it."""
        settings, encoding = self._settings, self._primary.encoding
        for_all = rules_for_all(settings.treatment, encoding.labels, self._exceptions)
        own = [requests[0], *(each for each in requests if name in each.without)]
        lot, costs = self._primary.training.arm_share(len(for_all)), settings.sign * encoding.by_arm(settings.costs, 0)
        quoted = [each for each in requests if each.subject or estimator_of(settings).headline == EFFECTS]
        return ContrastRequest.of(quoted, own, for_all, lot, costs)

    def _second_reply(
        self, name: str, reply: Message, requests: Sequence[Request], asked: ContrastRequest | None
    ) -> Answers:
        (first, _, basis), study = self._lenders[name], self._study
        with reply.understood():
            if reply.content["rows"] != first.content["rows"]:
                raise InputError(f"{name}'s rows changed between its replies. Have it answer from the same extract.")
            estimator = estimator_of(self._settings)
            controls = SecondReply.from_json(reply.content, study, basis, estimator, requests) if basis else None
            contrasts = ContrastReply.from_json(reply.content["contrasts"], study, asked) if asked else None
            return Answers(controls, asked, contrasts)

    def _replies(self, requests: Mapping[str, Message]) -> dict[str, Message]:
        replies = {name: self._sites[name].exchange.reply_to(request) for name, request in requests.items()}
        if awaited := [name for name, reply in replies.items() if reply is None and self._remotes[name].wait]:
            lines = [f"  {name}: {requests[name].path} needs {reply_path(requests[name]).name}" for name in awaited]
            raise Waiting(
                f"Waiting for {len(awaited)} of {len(replies)} sites, in round {requests[awaited[0]].round} of 2.\n"
                + "\n".join(lines)
                + "\nEach site runs `coda-spark answer` on its folder. Then run this again. To go on without a "
                "site, set wait = false for it.",
                awaited,
            )
        return {name: reply for name, reply in replies.items() if reply}

    def _source(self, name: str, reply: Message, primary: Dataset, coverage: IntermediateCoverage) -> RemoteSource:
        study, settings, warnings = self._study, self._settings, list(_about_settings(self._settings))
        with reply.understood():
            summary = SiteSummary.from_json(reply.content, study)
            weighted = study.weight is None or reply.content["weighted"]
            require(isinstance(weighted, bool), "weighted is not true or false")
            ineligible = _Ineligible.parse(reply.content).ineligible if study.eligible else 0
            stored = reply.content.get("outcome")
            outcome = None if stored is None else OutcomeReply.from_json(stored, study, summary.grid)
        if not weighted:
            warnings.append(f"{name} has no weights in {study.weight!r}, so each of its rows counts once.")
        lacks = lacks_of(primary, summary)
        shared = SharedIntermediates.between(name, coverage, summary.coverage, summary.residual_variance)
        arm_rows = dict(zip(study.arms, summary.counts.arms.tolist(), strict=True))
        has_outcome = outcome is not None and "covariates" not in lacks
        if not has_outcome or estimator_of(settings).quotes_controls:
            warnings += lending_warnings(shared, lacks, arm_rows, primary.encoding, summary.min_count)
        if not (study.intermediates or outcome):
            warnings.append(
                f"{name} lends nothing: no intermediate is named, and it sent nothing of {settings.outcome!r}. It "
                "may lack that or have too little of it, or its own file may not say share_outcome = true."
            )
        site = RemoteSource(
            name,
            lacks,
            has_outcome=has_outcome,
            summary=summary,
            ineligible=ineligible,
            outcome=outcome if has_outcome else None,
            study=study,
            primary=primary,
            settings=settings,
            second_round=self._second_round,
        )
        if shared.lends.any() and "covariates" not in lacks:
            site.control_models = self._control_models(name, reply, summary, primary, coverage)
            if site.control_models is None and not has_outcome:
                warnings.append(f"{name} lends nothing to the value: its patients are unlike the primary's.")
        if has_outcome:
            self._lenders.setdefault(name, _Lender(reply, None, None))
        site.is_asked_again = name in self._lenders
        site.shares_effects = site.is_asked_again and "outcome" in reply.content
        site.warnings = [*warnings, *summary_warnings(site)]
        return site

    def _control_models(
        self, name: str, first: Message, summary: SiteSummary, primary: Dataset, coverage: IntermediateCoverage
    ) -> ControlModels | None:
        """Models that were sent are read back, since another machine might not fit them to the last digit."""
        study, coder = self._study, self._study.coder(primary.encoding)
        for request in self._sites[name].following(first):
            with request.understood():
                stored = request.content["models"]
                if stored and LeadModels.from_json(stored, study, summary.grid).serves(self._settings):
                    break
        else:
            if (fitted := LeadModels.of(self._settings, primary, coverage, coder, summary)) is None:
                return None
            stored = fitted.to_json()
        models = control_models(name, study, LeadModels.from_json(stored, study, summary.grid), summary, coder)
        self._lenders[name] = _Lender(first, stored, models.guard_basis)
        return models

    def _add_effect_models(
        self, sites: Sequence[RemoteSource], replies: Mapping[str, Message], asked: EffectRequest
    ) -> None:
        """A site that was not waited for must not change rules that others have already been asked about."""
        sent = (request for name, reply in replies.items() for request in self._sites[name].following(reply))
        behind = next((seals for each in sent if isinstance(seals := each.content.get("informed_by"), list)), None)
        effects = {}
        for site, reply in zip(sites, replies.values(), strict=True):
            if behind is None or reply.seal in behind or self._remotes[site.name].wait:
                with reply.understood():
                    effects[site.name] = EffectReply.from_json(reply.content["lessons"], self._study, asked)
            else:
                site.warnings.append(f"{site.name} answered after the rules were sent out, so it did not inform them.")
        self._informed_by = sorted(replies[name].seal for name in effects)
        if informing := [site for site in sites if site.name in effects]:
            coder = self._study.coder(self._primary.encoding)
            rows = stand_ins(informing, self._primary.training, coder, self._settings.seed)
            pooled = replace(pool_effects(effects, coder), stand_ins=rows)
            for site in informing:
                site.effect_models = pooled


def _refuse_same_rows(sites: Sequence[RemoteSource]) -> None:
    by_rows: dict[str, str] = {}
    for site in sites:
        if (other := by_rows.setdefault(site.summary.rows, site.name)) != site.name:
            raise InputError(
                f"{other} and {site.name} answered from the same rows, which would count twice. Leave one out."
            )


def _refuse_what_cannot_cross(settings: Settings) -> None:
    if not estimator_of(settings).serves_remote_sites:
        raise InputError(
            'preset = "paper" fits its models on pooled rows, which a site that keeps its rows does not give. '
            "Leave the preset out, or those sites."
        )
    for role in _AT_THE_SITE:
        if not isinstance(getattr(settings.learners, role), str):
            raise InputError(
                f"learners.{role} is an estimator of your own, and a site that keeps its rows runs no code. "
                "Leave it out. Your own learners can serve for outcome and propensity."
            )


def _about_settings(settings: Settings) -> Iterator[str]:
    if roles := [role for role in _AT_THE_SITE if getattr(settings.learners, role) != "auto"]:
        yield f"Sites that keep their rows fit their own form of model, whatever learners says of {', '.join(roles)}."
    if settings.rewards == "scores":
        yield 'Sites that keep their rows lend only to the value: a search with rewards = "scores" needs their rows.'


def _refuse_other_study(site: _Correspondence, study: Study) -> None:
    ours, remedy = study.to_json(), f"or start again with an empty folder for {site.name}"
    for request in site.requests:
        with request.understood():
            theirs = request.content["study"]
            if request.content["site"] != site.name:
                raise InputError(
                    f"{request.path} is for the site {request.content['site']!r}. Name that site so, {remedy}."
                )
            if _columns(theirs) != _columns(ours):
                raise InputError(
                    f"{request.path} is of another study, with other columns. Restore the settings, {remedy}."
                )
            if not of_same_patients(theirs, ours):  # the site is asked again
                continue
            if theirs["primary"] != ours["primary"]:
                raise InputError(
                    f"The primary's rows have changed since {request.path} was written. Restore them, {remedy}."
                )
            if in_format_1(theirs) != in_format_1(ours):  # for other demands, the site is asked again
                raise InputError(
                    f"{request.path} is of another study, with other arms, types or levels. Restore the primary, "
                    f"categorical and mask_below, {remedy}."
                )


def _columns(study: Json) -> list[object]:
    return [[each["name"] for each in study["covariates"]], study["treatment"], study["intermediates"], study["id"]]
