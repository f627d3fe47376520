"""A stored rule in plain words."""

import re
from collections.abc import Iterator

from coda_spark.cells import Label, label_text
from coda_spark.results.report.numbers import listed
from coda_spark.results.report.result_view import ResultView
from coda_spark.rules.exceptions import RuleWithExceptions, base_of
from coda_spark.rules.text import FEW_LEVELS
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.json_files import Json

_SPELT_OUT, _NAMED = 260, 100  # characters of a rule, and of its arms; more are left to the picture
_MOST_LEVELS = 60
Path = tuple[tuple[Json, str], ...]  # each split on the way to a leaf, and the side taken


def rule_sentences(view: ResultView) -> list[str]:
    rule = view.stored_rule
    if rule is None:
        form = "an SQL expression" if view.sql else "a Python function"
        treatment = view.glossary.name(view.settings.treatment)
        return [f"The rule was supplied as {form} that chooses {treatment} for each patient."]
    if not isinstance(view.rule, RuleWithExceptions):
        return _base_sentences(view, rule)
    first, *rest = _base_sentences(view, rule)
    lead = "Give all other patients" if first.startswith("Give everyone") else "For other patients, give"
    return [*view.rule._sentences(), re.sub("^Give( everyone)?", lead, first), *rest]


def _base_sentences(view: ResultView, rule: Json) -> list[str]:
    if len(arms := _advised(rule)) == 1:
        return [f"Give everyone {view.arm_name(arms[0])}."]
    choice = listed(list(map(view.arm_name, arms)), "or")
    columns = listed([f"“{name}”" for name in view.names(rule_columns(view))])
    if rule["kind"] == "linear":
        return [f"Give {choice}, whichever scores highest.", f"The scores add up points for {columns}."]
    routes = list(paths(rule["tree"]))
    ways = {arm: [path_text(path, view.glossary) for path, its_arm in routes if its_arm == arm] for arm in arms}
    otherwise = max(reversed(arms), key=lambda arm: len(ways[arm]))
    clauses = [f"{view.arm_name(arm)} if {', or if '.join(ways[arm])}" for arm in arms if arm != otherwise]
    if len(sentence := f"Give {'; give '.join(clauses)}.") <= _SPELT_OUT:
        return [sentence, f"Otherwise give {view.arm_name(otherwise)}."]
    groups = f"The rule sorts patients into {len(routes):,} groups by {columns}."
    return [groups, f"Each group gets {choice if len(choice) <= _NAMED else f'one of {len(arms)} treatments'}."]


def _advised(rule: Json) -> list[Label]:
    if rule["kind"] == "tree":
        return list(dict.fromkeys(arm for _, arm in paths(rule["tree"])))
    if any(term["factors"] for term in rule["terms"]):
        return rule["arms"]
    scores = [0.0, *map(sum, zip(*(term["coefficients"] for term in rule["terms"]), strict=True))]
    return [rule["arms"][scores.index(max(scores))]]


def rule_columns(view: ResultView) -> list[str]:
    """Return the columns that the rule tests, apart from its exceptions."""
    return base_of(view.rule)._columns if view.rule else []


def paths(node: Json, above: Path = ()) -> Iterator[tuple[Path, Label]]:
    """Yield the path to each leaf and its arm, from left to right, as result.json lists the leaves."""
    if "recommend" in node:
        yield above, node["recommend"]
    else:
        for side in ("left", "right"):
            yield from paths(node[side], (*above, (node, side)))


def path_text(path: Path, glossary: Glossary) -> str:
    # A later bound on the same side of a number replaces the earlier one.
    kept = {
        (split["column"], side) if split["left_if"] == "at_most" else place: (split, side)
        for place, (split, side) in enumerate(path)
    }
    clauses, last = [], None
    for split, side in kept.values():
        is_same = split["column"] == last and split["type"] == "number"  # "above 60 and at most 70"
        clauses.append(f"{glossary.name(split['column'])} is " * (not is_same) + answer(split, side, glossary))
        last = split["column"]
    return " and ".join(clauses)


def answer(split: Json, side: str, glossary: Glossary, *, brief: bool = False) -> str:
    """Return what the column is on this side of a split. It may be `brief` where the other side is shown beside it."""
    column = split["column"]
    if split["left_if"] == "present":
        answers = "recorded", "missing"
    elif split["type"] != "text" and (sides := glossary.sides(column, split["value"])):
        answers = _level_answers(sides[0], brief)[0], _level_answers(sides[1], brief)[0]
    elif split["type"] == "boolean":
        answers = "no", "yes"
    elif split["type"] == "number" and (of_flag := glossary.answers(column, split["value"])):
        answers = of_flag
    elif split["type"] == "number":
        amount = glossary.amount(column, label_text(split["value"]))
        answers = f"at most {amount}", f"above {amount}"
    elif split["left_if"] == "at_most":
        highest = glossary.value(column, split["value"])
        answers = f"“{highest}” or lower", f"above “{highest}”"
    else:
        levels = split["value"] if split["left_if"] == "among" else [split["value"]]
        answers = _level_answers([glossary.value(column, level) for level in levels], brief)
        if answers[0].lower() == "“no”":  # "not no" is a riddle, and yet any other word does go that way
            answers = answers[0], f"anything but {answers[0]}"
    return answers[side == "right"]


def _level_answers(levels: list[str], brief: bool) -> tuple[str, str]:
    quoted = [f"“{level}”" for level in levels]
    if len(levels) == 1:
        return quoted[0], f"not {quoted[0]}"
    if not brief or len(levels) <= FEW_LEVELS:
        return listed(quoted, "or"), f"none of {', '.join(quoted)}"
    if len(levels) > _MOST_LEVELS:
        quoted[_MOST_LEVELS:] = [f"one of {len(levels) - _MOST_LEVELS:,} more in the rule's file"]
    return listed(quoted, "or"), f"none of those {len(levels):,}"


def category_notes(rule: Json, glossary: Glossary) -> list[str]:
    """Return what the picture of a tree leaves unsaid: the order of levels, and where any other level goes."""
    notes = []
    for split in (split for path, _ in paths(rule["tree"]) for split, _ in path):
        if order := [glossary.value(split["column"], level) for level in split.get("order", ())]:
            ends = f"from “{order[0]}” up to “{order[-1]}”"
            scale = f"{ends}: {', '.join(order)}" if len(order) <= _MOST_LEVELS else ends
            notes.append(f"{glossary.name(split['column'])} runs {scale}. Any other value counts as missing.")
        elif split["type"] == "text" and split["left_if"] != "present":
            notes.append("A category that is not named, even one that the data never had, takes the other branch.")
    return list(dict.fromkeys(notes))


def score_tables(view: ResultView) -> list[tuple[str, list[tuple[float, str]]]]:
    """Return, for each arm of a linear rule after the first, its points and what they are for."""
    rule = view.stored_rule
    if rule is None or rule["kind"] != "linear":
        return []
    tables = []
    for place, arm in enumerate(rule["arms"][1:]):
        points = [(term["coefficients"][place], _term_text(term["factors"], view.glossary)) for term in rule["terms"]]
        tables.append((view.arm_name(arm), [each for each in points if each[0]] or [(0, "always")]))
    return tables


def _term_text(factors: list[Json], glossary: Glossary) -> str:
    words, tests = [], []
    for factor in factors:
        if held := _held(factor, glossary):
            tests.append(f"{glossary.name(factor['column'])} is {held}")
        else:
            words.append(f"\N{MULTIPLICATION SIGN} {_centred(factor, glossary)}")
    if tests:
        words.append(f"if {' and '.join(tests)}")
    return " ".join(words) or "to start with"


def _centred(factor: Json, glossary: Glossary) -> str:
    name, centre = glossary.measure(factor["column"]), factor["less"]
    sign = "\N{MINUS SIGN}" if centre > 0 else "+"
    return f"({name} {sign} {label_text(abs(centre))})" if centre else name


def _held(factor: Json, glossary: Glossary) -> str:
    """Return what the column is where the factor is 1, or empty text for a measurement."""
    column = factor["column"]
    if "is" in factor and factor["is"] is None:
        return "missing"
    if factor["type"] == "text":
        return f"“{glossary.value(column, factor['is'])}”"
    if indicated := glossary.indicated(column, factor.get("less", 0)):
        return f"“{indicated}”"
    return "true" if factor["type"] == "boolean" else ""
