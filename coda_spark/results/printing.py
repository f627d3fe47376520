"""A result as text for a terminal. What it says in the same words as the report comes from report/."""

import textwrap
from collections.abc import Mapping
from dataclasses import astuple

from coda_spark.estimation.intervals import p_text
from coda_spark.results.report.against import comparison
from coda_spark.results.report.average_effects import main_contrasts, needed_text, notes, pair_name, ratio_text
from coda_spark.results.report.network import network_lines
from coda_spark.results.report.responders import responder_lines
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.samples import recording
from coda_spark.results.report.search import firmness, leaf_agreements, screened, searched_on
from coda_spark.results.report.sensitivity import sensitivity_tables
from coda_spark.results.report.source_table import SourceTable, outcomes_used, source_table
from coda_spark.results.report.sources import contributions
from coda_spark.results.report.values import arm_limits, assumptions, point_name
from coda_spark.rules.text import shown
from coda_spark.schemas.estimates import Gains, Value
from coda_spark.schemas.result import FitResult
from coda_spark.schemas.settings import PRIMARY

_WIDTH = 110
_MOST_SOURCES = 15
_TO_WITHHOLD = "To withhold it, drop a source's column, or give the source outcome = false in a job file."


def section(title: str, *lines: object) -> str:
    return "\n".join([title, *(textwrap.indent(str(line), "  ") for line in lines)])


def warning_section(warnings: list[str]) -> str:
    return _bullets("Warnings", warnings)


def _bullets(title: str, sentences: list[str]) -> str:
    bullets = (textwrap.fill(each, _WIDTH, initial_indent="- ", subsequent_indent="  ") for each in sentences)
    return section(title, *bullets)


def _wrapped(*paragraphs: str) -> list[str]:
    return [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, _WIDTH)]


def _aligned(table: SourceTable) -> list[str]:
    """Return the table's lines, which stop short where the sources are very many."""
    rows = table.rows if len(table.rows) <= _MOST_SOURCES + 1 else table.rows[:_MOST_SOURCES]
    cells = [list(map(shown, row)) for row in (table.columns, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = len(table.rows) - len(rows)
    return lines + [f"and {more:,} more in model.sources and result.json"] * bool(more)


class Printout:
    """Its `str` is the printout. Each method returns one section, or empty text if there is nothing to say."""

    def __init__(self, view: ResultView) -> None:
        self.view, self.result, self.settings = view, view.result, view.settings

    def __str__(self) -> str:
        opening = self._of_fit(self.view.fit) if self.view.fit else self._of_evaluation()
        closing = [self._sensitivity(), self._recording(), self._sources(), self._rows()]
        return "\n\n".join(filter(None, [*opening, *closing]))

    def _of_evaluation(self) -> list[str]:
        rule = self.view.rule or self.view.sql
        return [
            self._sentences("Warnings", self.view.warnings),
            section("Rule", rule) if rule else "",
            self._value("Value", "It holds if these rows did not choose the rule."),
            self._gains(),
            self._allocation(),
            self._against(),
            self._network(),
            self._average_effects(),
            self._responders(),
            self._sentences("Findings", self.result.findings),
            self._assumptions(),
        ]

    def _of_fit(self, fit: FitResult) -> list[str]:
        return [
            self._honest_value(fit),
            self._gains(),
            self._allocation(),
            self._against(),
            self._network(),
            self._sentences("Findings", fit.findings),
            self._sentences("Warnings", self.view.warnings),
            section("Rule", self.view.rule),
            self._average_effects(),
            self._responders(),
            self._assumptions(),
            self._search(fit),
            self._firmness(),
            section("Primary-only rule", self.view.primary_only_rule) if self.view.rule_was_changed else "",
            self._in_sample_value(fit),
        ]

    def _in_sample_value(self, fit: FitResult) -> str:
        note = "Measured on the rows that chose the rule, so optimistic. Do not quote it."
        if fit.value == fit.honest_value:
            note = "It is the honest value too, since there was no optimism to take off."
        return self._value("In-sample value", note)

    def _responders(self) -> str:
        lines = responder_lines(self.view, self._table)
        return section(*lines) if lines else ""

    def _network(self) -> str:
        lines = network_lines(self.view, self._table)
        return section(*lines) if lines else ""

    def _sentences(self, title: str, sentences: list[str]) -> str:
        return _bullets(title, list(map(self.view.glossed, sentences))) if sentences else ""

    def _value(self, title: str, note: str) -> str:
        return self._beside_primary_only(title, self.result.value, self.result.primary_only.value, note)

    def _honest_value(self, fit: FitResult) -> str:
        if not (fit.honest_value and fit.primary_only.honest_value):
            return ""
        how = "by rules learned without them" if fit.half_samples is None else "less the optimism of the search"
        notes = [f"Measured on {fit.held_out_patients:,} patients, {how}."]
        notes += ["Read the warnings below before you quote it."] if fit.warnings else []
        return self._beside_primary_only("Honest value", fit.honest_value, fit.primary_only.honest_value, *notes)

    def _beside_primary_only(self, title: str, value: Value, primary_only: Value, *notes: str) -> str:
        name = f"with borrowing ({self.settings.method})" if self.view.borrowed else "rule from all sources"
        lines = self._table(({name: value} if self.view.helped else {}) | {"primary only": primary_only})
        words = self.view.outcome
        heading = f"{title}: {shown(words.value('mean'))} under the rule ({words.better} is better)"
        return section(heading, *lines, *notes)

    def _gains(self) -> str:
        if not (gains := self.result.gains):
            return ""
        costs = ", before costs" if self.settings.costs else ""
        return section(f"Gain of the rule (positive is better{costs}) over", *self._table(self._named(gains)))

    def _average_effects(self) -> str:
        if not (effects := self.result.average_effects):
            return ""
        pairs = {shown(pair_name(self.view, each)): each for each in main_contrasts(effects)}
        means = {f"{shown(self.view.arm_name(arm))} for all": mean for arm, mean in effects.means.items()}
        table = self._table(means | {name: each.difference for name, each in pairs.items()})
        lines = table[: len(means)]
        for line, each in zip(table[len(means) :], pairs.values(), strict=True):
            lines.append(f"{line}   {p_text(each.p)}")
            if each.risk_ratio and each.number_needed:
                lines.append(f"  risk ratio {ratio_text(each.risk_ratio)}")
                lines.append(f"  number needed to treat {needed_text(each.number_needed)}")
        title = f"Average effects, from all rows: {shown(self.view.outcome.value('mean'))}".rstrip(",")
        return section(title, *lines, *_wrapped(" ".join(notes(self.view, effects))))

    def _assumptions(self) -> str:
        blocks, title = [], "honest value" if self.view.fit else "value"
        for each in assumptions(self.view):
            figures = {title: each.value} | self._named(each.gains, "gain over ")
            blocks.append(section(each.title, *_wrapped(each.meaning), *self._table(figures)))
        return section("The intervals, by what they assume", *blocks) if blocks else ""

    def _allocation(self) -> str:
        if not (allocation := self.result.allocation):
            return ""
        limits = arm_limits(self.view, allocation)
        lines = [shown(f"{name}: given to {share} (cost {cost}, cap {cap})") for name, cost, cap, share in limits]
        if allocation.net_value and allocation.net_gains:
            figures = {"value": allocation.net_value} | self._named(allocation.net_gains, "gain over ")
            lines.append(section("Net of costs", *self._table(figures)))
        if (curve := allocation.curve) and curve.points:
            gains = {point_name(point, self.view.cap(curve.arm)): point.gain for point in curve.points}
            title = f"Honest gain over giving {self._arm(curve.arm)} to nobody, by the share who get it"
            lines.append(section(title, *self._table(gains)))
        return section("Costs and caps", *lines)

    def _sensitivity(self) -> str:
        blocks = []
        for table in sensitivity_tables(self.view):
            rows = [
                f"over {other}: {estimate} (interval: {interval.replace('already', 'already reaches zero')})"
                for other, estimate, interval in table.rows
            ]
            lines = [*_wrapped(table.meaning), *rows, *_wrapped(table.note)]
            blocks.append(section(shown(table.title), *map(shown, lines)))
        net = ", net of costs," if self.settings.costs else ""
        return section(f"What would take each gain{net} to zero, and its interval", *blocks) if blocks else ""

    def _recording(self) -> str:
        if not (recorded := recording(self.view)):
            return ""
        lines = _wrapped(*recorded.sentences)
        for arm, counts in recorded.counts.items():
            by_state = (f"{state.lower()} {count}" for state, count in zip(recorded.states, counts, strict=True))
            lines.append(f"{arm}: {', '.join(by_state)}")
        return section("How the data were recorded", *map(shown, lines))

    def _against(self) -> str:
        if not (against := self.result.against):
            return ""
        words = comparison(self.view, against)
        gain = (
            f"{words.kind_of_gain.replace('gain', 'net gain') if self.settings.costs else words.kind_of_gain} over it"
        )
        is_partial = any(each.lower().startswith(f"{words.rival} cannot be valued") for each in self.result.warnings)
        its_value = "its value, where it has one" if is_partial else "its value"
        lines = [*map(shown, (against.sql or "").splitlines()), words.verdict]
        lines += [
            *(self._table({gain: against.gain}) if against.gain else []),
            *self._table({its_value: against.value}),
        ]
        lines += [words.changed, *(shown(f"  {rows}: from {was} to {now}") for rows, was, now in words.changes)]
        title = f"Against {words.rival}" + (f" ({against.rule})" if against.rule else "")
        return section(title, *lines, *_wrapped(words.caveat))

    def _search(self, fit: FitResult) -> str:
        lines = [*filter(None, [searched_on(self.view)]), *_wrapped(screened(self.view))]
        lines += ["Gain of each level over one fewer (positive is better):"] if fit.search.levels else []
        for level in fit.search.levels:
            kept = "kept" if level.kept else "not kept"
            lines.append(f"level {level.depth}, {kept}: {level.gain + 0.0:.3g} on the rows that chose the tree")
            name = "  held out" if fit.half_samples is None else "  honest"
            lines += self._table({name: level.held_out}) if level.held_out else []
        return section("Search", *lines) if lines else ""

    def _firmness(self) -> str:
        if not (words := firmness(self.view)):
            return ""
        lines = [words.verdict, words.basis]
        if len(leaves := leaf_agreements(self.view)) > 1 and any(leaves):
            lines.append("In each leaf, from the top: " + ", ".join(share or "no patients" for share in leaves))
        if words.covariates:
            lines.append("Half-samples whose rule uses")
            lines += [f"  {shown(name)}: {share}" for name, share in words.covariates]
            lines += [f"  and {words.unlisted:,} more in model.firmness and result.json"] if words.unlisted else []
        if words.thresholds:
            lines.append("Half-samples with a threshold near the rule's (and its 10th to 90th percentile)")
            lines += [shown(f"  {where}: {share} ({spread})") for where, share, spread in words.thresholds]
        return section("Firmness", *lines)

    def _sources(self) -> str:
        """It is printed only where there is more to say than the rows do."""
        sources = self.result.sources.values()
        read = [name for name in self.result.sources if name in self.result.counts]
        at_hand = any(name not in self.result.sites for name in self.view.with_outcome)  # a site decides for itself
        used = [outcomes_used(self.view), *[_TO_WITHHOLD] * at_hand] if self.view.with_outcome else []
        opening = _wrapped(shown(" ".join(used)))
        if table := source_table(self.view):
            return section("What each source gave", *opening, *_aligned(table), *_wrapped(table.note))
        has_more = used or (self.view.borrowed and self.settings.method == "effects") or self.view.searched_on
        if not read or not (has_more or any(source.informs or source.lacks for source in sources)):
            return ""
        blocks = [
            section(shown(name), *(shown(f"{title}: {text}") for title, text in contributions(self.view, name)))
            for name in read
        ]
        if any(source.informs for source in sources):
            blocks.append("A weight is in units of the outcome, for each unit of the source's effect.")
        return section("What each source gave", *opening, *blocks)

    def _rows(self) -> str:
        if source_table(self.view):
            ours = self.result.rows[PRIMARY]
            theirs = f"{len(self.result.sources):,} sources: {sum(self.result.rows.values()) - ours:,}"
            return section("Rows", f"{PRIMARY}: {ours:,}", theirs)
        lines = (
            f"{name}: {count:,}" + (f" ({self._status(name)})" if name in self.result.sources else "")
            for name, count in self.result.rows.items()
        )
        return section("Rows", *lines)

    def _status(self, name: str) -> str:
        source, site = self.result.sources[name], self.result.sites.get(name)
        if site and site.silent:
            return "did not answer the second request" if name in self.result.counts else "did not answer"
        if not self.view.helped_value(name):
            if self.view.helped_rule(name):
                return "used for the rule only"
            return "not used for the rule or the quoted value" if source.used or source.has_outcome else "not used"
        if self.settings.method == "effects":
            return "lends by degrees"
        if not source.checks:
            return "used unchecked"
        passed = all(check.passed for check in source.checks.values())
        if passed and source.curve and not source.curve.passed:
            return "used, but failed a check" if source.curved else "used, but not for the outcome's curve"
        return "passed the checks, which cannot see small differences" if passed else "used, but failed a check"

    def _named(self, gains: Gains, prefix: str = "") -> dict[str, Value]:
        by_arm = {f"{prefix}{self._arm(arm)} for all": gain for arm, gain in gains.one_arm.items()}
        return by_arm | {f"{prefix}the care given": gains.given_care}

    def _arm(self, arm: str) -> str:
        """Return the arm as the printed rule names it."""
        return shown(self.view.arm_name(arm)) if self.view.glossary.entries else f"{self.settings.treatment} = {arm}"

    def _table(self, values: Mapping[str, Value]) -> list[str]:
        """Return an aligned line for each value, with the decimals that give three digits of the largest error."""
        se = max(value.se for value in values.values())
        decimals, width = max(0, 2 - int(f"{se:e}".split("e")[1])), max(20, *map(len, values))
        lines = []
        for name, value in values.items():
            estimate, error, low, high = (f"{number:.{decimals}f}" for number in astuple(value))
            lines.append(f"{name:<{width}} {estimate:>8}   se {error}   {self.view.level} interval {low} to {high}")
        return lines
