"""What an analyst needs to repeat the run: inputs, settings, times and versions."""

import json

from coda_spark.results.report.exhibits import Html, Section
from coda_spark.results.report.result_view import ResultView
from coda_spark.schemas.json_files import Json
from coda_spark.schemas.result import Input, SearchReport

_MOST_NAMES = 60


def settings_section(view: ResultView) -> Section:
    parts = "For the analyst who repeats or audits this run.", Html("provenance.html", _provenance(view))
    return Section("settings", "Settings and versions", parts)


def _provenance(view: ResultView) -> dict[str, dict[str, str]]:
    """Return, under each heading, the names of facts and their texts."""
    result = view.result
    times = {stage: f"{seconds:,.1f} s" for stage, seconds in result.seconds.items()}
    groups: dict[str, Json] = {f"Input: {name}": _input(each) for name, each in result.inputs.items()} | {
        "Settings": {name: value for name, value in result.settings.items() if name != "labels"},
        "Labels": {column: _label(view, column) for column in view.glossary.entries},
        "Search": _search(view.fit.search) if view.fit else {},
        "Run": result.model_dump(include={"engine", "started"}, exclude_none=True) | times,
        "Versions": result.versions,
    }
    return {title: {name: _text(fact) for name, fact in facts.items()} for title, facts in groups.items() if facts}


def _label(view: ResultView, column: str) -> str:
    """By these the analyst finds the raw name behind each word on the page."""
    values = [f"{value} = {name}" for value, name in view.glossary[column].values.items()]
    return view.glossary.measure(column) + (f": {_text(values)}" if values else "")


def _search(search: SearchReport) -> Json:
    idle = ("iterations", "stable") if search.rewards == "effects" else ()  # that search does not iterate
    return search.model_dump(exclude={"levels", "quieted_by", *idle}, exclude_none=True)


def _input(source: Input) -> Json:
    keys = {"Location": "location", "Format": "format", "Version": "version", "Filter": "where", "Files": "files"}
    facts = {title: fact for title, key in keys.items() if (fact := getattr(source, key)) is not None}
    if detected := source.csv or source.excel:  # quoted, so that a tab or a comma can be seen
        facts["Read with"] = {name: json.dumps(value, ensure_ascii=False) for name, value in detected.items()}
    return facts


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(each)}" for name, each in value.items())
    if isinstance(value, list):
        more = f", and {len(value) - _MOST_NAMES:,} more in result.json" if len(value) > _MOST_NAMES else ""
        return ", ".join(map(_text, value[:_MOST_NAMES])) + more or "none"
    if isinstance(value, bool):
        return "true" if value else "false"
    return "none" if value is None else str(value)
