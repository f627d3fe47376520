"""Each covariate, with the sources side by side: box plots for measurements, and shares for categories."""

from collections import Counter

from coda_spark.results.report.drawing.canvas import BLUE, GREY
from coda_spark.results.report.drawing.panels import Panel, Panels, bar, box_plot
from coda_spark.results.report.drawing.rows import Row
from coda_spark.results.report.exhibits import Figure, Note, Section
from coda_spark.results.report.masking import Count
from coda_spark.results.report.numbers import percent, plain
from coda_spark.results.report.patients import baseline_in
from coda_spark.results.report.result_view import ResultView
from coda_spark.results.report.wording import rule_columns
from coda_spark.schemas.result import ColumnSummary, SampleSummary
from coda_spark.schemas.settings import PRIMARY

_MOST_COVARIATES, _MOST_SOURCES, _MOST_LEVELS = 40, 8, 6
_LINES = 80  # in one figure, so that it fits a printed page


def covariates_section(view: ResultView) -> Section | None:
    """It is left out where Table 1 describes the only source."""
    described, in_rule, covariates = view.result.covariates, rule_columns(view), view.settings.covariates
    if not described or (len(described) == 1 and baseline_in(view)):
        return None
    sources = dict(list(described.items())[:_MOST_SOURCES])
    names = list(dict.fromkeys([*in_rule, *covariates]))[:_MOST_COVARIATES]
    pages: list[list[Panel]] = [[]]
    for panel in (_panel(view, name, name in in_rule, sources) for name in names):
        if pages[-1] and sum(len(each.rows) + 3 for each in (*pages[-1], panel)) > _LINES:
            pages.append([])
        pages[-1].append(panel)
    title = "The patients in each source"
    figures = [
        Figure(f"patients_by_source_{place}", title + ", continued" * (place > 1), Panels(panels))
        for place, panels in enumerate(pages, 1)
    ]
    sizes = (
        f"{name}: {'a sample of' if each.sampled else 'all'} {view.mask.count(each.patients)} patients"
        for name, each in sources.items()
    )
    note = f"{'; '.join(sizes)}." + " One row stands for each patient." * (view.unit == "rows")
    if len(sources) < len(described):
        note += f" Only the first {len(sources)} of {len(described)} sources are shown; result.json has all."
    if len(names) < len(covariates):
        note += f" Only {len(names)} of {len(covariates):,} characteristics are shown; result.json has all."
    text = (
        "A box holds the middle half of the patients, and its thick line is the median; the figures give both. "
        "Whiskers reach the 10th and 90th percentiles. Each mark is a rounded average of several patients, and is left "
        "out where too few lie beyond it. A bar is the percentage of the source's patients."
    )
    return Section("covariates", "How the sources' patients compare", [text, Note(note), *figures])


def _panel(view: ResultView, name: str, in_rule: bool, sources: dict[str, SampleSummary]) -> Panel:
    columns = {source: each.columns[name] for source, each in sources.items()}
    totals = {source: view.mask.count(each.patients) for source, each in sources.items()}
    rows: list[Row | str]
    if columns[PRIMARY].percentiles is not None:
        rows = [_box(source, column.percentiles or {}) for source, column in columns.items()]
        span = [value for column in columns.values() for value in (column.percentiles or {}).values()]
        missing = {source: view.mask.part(each.missing, totals[source].true) for source, each in columns.items()}
    else:
        (charts, missing), span = _categories(view, name, columns, totals), [0, 100]
        rows = []
        for heading, bars in charts:
            rows += [heading, *bars]
    gaps = [
        f"{percent(count, totals[source]) or _patients(count)} in {source}"
        for source, count in missing.items()
        if count.true and not totals[source].small
    ]
    title = view.glossary.measure(name) + " (in the rule)" * in_rule
    return Panel(title, rows, span, f"Missing: {'; '.join(gaps)}." if gaps else "")


def _box(source: str, marks: dict[str, float]) -> Row:
    if "50" not in marks:
        return Row(source, "too few")
    quartiles = f" ({plain(marks['25'])} to {plain(marks['75'])})" if {"25", "75"} <= marks.keys() else ""
    return Row(source, plain(marks["50"]) + quartiles, box_plot(marks, _colour(source)))


def _categories(
    view: ResultView, name: str, columns: dict[str, ColumnSummary], totals: dict[str, Count]
) -> tuple[list[tuple[str, list[Row]]], dict[str, Count]]:
    """Return a title and its bars for each common level, and each source's patients with no value."""
    overall: Counter[str] = Counter()
    for column in columns.values():
        overall.update(column.levels)
    levels = sorted(level for level, _ in overall.most_common(_MOST_LEVELS))
    titles = [*(f"Share with “{view.glossary.value(name, level)}”" for level in levels), "Share with a rarer value"]
    missing = {}
    rows: list[list[Row]] = [[] for _ in titles]
    any_rare = False
    for source, column in columns.items():
        named, total = [(column.levels or {}).get(level, 0) for level in levels], totals[source]
        rest = total.true - sum(named) - column.missing
        *parts, missing[source] = view.mask.parts([*named, rest, column.missing])
        any_rare |= rest > 0
        for place, part in enumerate(parts):
            pooled = place < len(levels) and not part.true and column.other
            rows[place].append(Row(source, "too few") if pooled or total.small else _bar(source, part, total))
    charts = list(zip(titles, rows, strict=True))
    if any_rare:
        return charts, missing
    return charts[1:2] if len(levels) == 2 else charts[:-1], missing  # of two levels, one tells the other


def _bar(source: str, part: Count, total: Count) -> Row:
    if (share := part.share(total)) is None:
        return Row(source, _patients(part))
    return Row(source, percent(part, total), bar(round(100 * share), _colour(source)))


def _patients(count: Count) -> str:
    return str(count) if count.blank else f"{count} patients"


def _colour(source: str) -> str:
    return BLUE if source == PRIMARY else GREY
