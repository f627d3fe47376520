"""Values that would be taken at their word and probably should not be. The setting `missing_codes` settles each."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from coda_spark.cells import as_number, label_text, loosely
from coda_spark.data.layout import Layout
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.profile import Labels, Numbers, Profile, Tails, is_response
from coda_spark.data.source import Source
from coda_spark.data.unknown_codes import absurd_values, codes_for_unknown, is_customary, is_word_for_unknown
from coda_spark.errors import InputError

_RARE_ZERO = 20  # rows of 1 for each of 0


def refuse_codes(source: Source, profile: Profile, layout: Layout) -> None:
    """One refusal names every column that seems to hold a code for unknown."""
    checked = [inner for inner in layout.names if layout.missing_codes.get(inner) != ()]
    found: dict[str, Mapping[str, int]] = {}
    for inner in checked:
        book = source.codebooks.get(layout.names[inner])
        labels = {} if book is None or book.is_applied else book.labels
        if inner == "a":
            found[inner] = _in_arms(profile.labels["a"], labels)
        elif inner[0] in "xyem" and inner in profile.numbers:
            found[inner] = _in_numbers(profile.numbers[inner], labels, averaged=is_response(inner))
    if found := {inner: codes for inner, codes in found.items() if codes}:
        raise InputError(_about_codes(source.name, found, layout) + _about_zeros(found, profile, layout))
    if "a" in checked:
        _refuse_arms_spelt_twice(source.name, profile.labels["a"], layout)


def _in_numbers(numbers: Numbers, labels: Mapping[str, str], *, averaged: bool) -> dict[str, int]:
    """Return the rows that hold each likely code for unknown. A file's own label is believed before any custom."""
    tails = numbers.tails
    likely = codes_for_unknown(tails, numbers.count, averaged=averaged)
    if not labels:
        return {label_text(code): rows for code, rows in likely.items()}
    return {
        code: rows
        for code, value, rows in zip(map(label_text, tails.values), tails.values, tails.counts.tolist(), strict=True)
        if (is_word_for_unknown(labels[code]) if code in labels else value in likely)
    }


def _in_arms(arms: Labels, labels: Mapping[str, str]) -> dict[str, int]:
    levels = arms.levels
    words = {arm: rows for arm, rows in levels.items() if is_word_for_unknown(labels.get(arm, arm))}
    if {arm.lower() for arm in levels} in ({"y", "n", "u"}, {"yes", "no", "u"}):
        words |= {arm: rows for arm, rows in levels.items() if arm.lower() == "u"}
    if len(levels) == 2:  # beside one other arm, NA is more likely noradrenaline
        words = {arm: rows for arm, rows in words.items() if len(arm) > 2}
    numbered = {number: arm for arm in levels if (number := as_number(arm)) is not None and np.isfinite(number)}
    values = sorted(numbered)
    tails = Tails(np.array(values, float), np.array([levels[numbered[value]] for value in values], np.int64))
    likely = codes_for_unknown(tails, int(tails.counts.sum()), averaged=True)
    codes = {numbered[code]: rows for code, rows in likely.items() if is_customary(code)}
    return words | {arm: rows for arm, rows in codes.items() if arm not in labels}


def _about_codes(source: str, found: Mapping[str, Mapping[str, int]], layout: Layout) -> str:
    def spelt(code: str) -> str:
        return code if as_number(code) is not None and code[-1].isdigit() else json.dumps(code, ensure_ascii=False)

    def may_quote(code: str, rows: int) -> bool:
        """It might be real, and a real value of a few patients must not be shown."""
        number = as_number(code)
        return rows >= MIN_PATIENTS and (number is None or not np.isfinite(number) or is_customary(number))

    listed, counted = [], []
    is_hidden = not all(may_quote(*each) for codes in found.values() for each in codes.items())
    for inner, codes in found.items():
        quoted = [spelt(code) for code in layout.missing_codes.get(inner, ())]
        quoted += dict.fromkeys(spelt(code) if may_quote(code, rows) else "..." for code, rows in codes.items())
        listed.append(f"{json.dumps(layout.names[inner], ensure_ascii=False)} = [{', '.join(quoted)}]")
        counted.append(f"{layout.names[inner]!r} ({sum(codes.values()):,} rows)")
    return (
        f"{source}, column {' and '.join(counted)}: some values look like a code for unknown, such as 9, -1, 999 or "
        "UNK, and would be taken as real. Look up every code that the column uses for unknown, and list them, as in "
        f"missing_codes = {{ {', '.join(listed)} }}. An empty list there says that all of a column's values are real."
        + " In place of ..., put the column's lowest or highest value, which is not quoted here."
        * is_hidden
    )


def _about_zeros(coded: Iterable[str], profile: Profile, layout: Layout) -> str:
    """A rare 0 beside a scale from 1 is no ground for a refusal. Where the column has other codes, it may be one."""
    doubted = []
    for inner in filter(profile.numbers.__contains__, coded):
        tails = profile.numbers[inner].tails
        zeros, ones, twos = (int(tails.counts[tails.values == value].sum()) for value in (0, 1, 2))
        if twos and 0 < _RARE_ZERO * zeros < ones:
            doubted.append(repr(layout.names[inner]))
    return f" In {' and '.join(doubted)}, 0 is rare and may be such a code too." if doubted else ""


def _refuse_arms_spelt_twice(source: str, arms: Labels, layout: Layout) -> None:
    spellings = Counter(map(loosely, arms.levels))
    if alike := sorted(arm for arm in arms.levels if spellings[loosely(arm)] > 1):
        name = layout.names["a"]
        raise InputError(
            f"{source}, column {name!r}: {len(alike)} of its labels differ from another only in case or spacing, "
            "so one arm would be taken for two. Spell each arm one way. If they are different arms, say that "
            f"every label is real: {_all_real(name)}."
        )


def refuse_unclear_outcome(source: Source, numbers: Numbers, name: str) -> None:
    """Refuse an outcome whose two values are labelled codes, or that has absurd values."""
    where = f"{source.name}, column {name!r}:"
    book, held = source.codebooks.get(name), sorted(map(label_text, numbers.values or ()))
    if book and not book.is_applied and len(held) == 2 and held != ["0", "1"] and set(held) <= book.labels.keys():
        raise InputError(
            f"{where} its two values are codes ({', '.join(f'{code} = {book.labels[code]!r}' for code in held)}), "
            "which do not say what is counted. Code it as 1 and 0. Or check that direction suits these codes, and "
            f"take them as numbers with {_all_real(name)}."
        )
    if absurd := absurd_values(numbers.tails, numbers.count):
        raise InputError(
            f"{where} in {absurd:,} of {numbers.count:,} rows it is absurdly far from its other values, and those "
            "rows would decide the result. If they are errors or codes for unknown, correct them or list them for "
            f"this column in missing_codes. If they are real, say so with {_all_real(name)}."
        )


def _all_real(name: str) -> str:
    return f"missing_codes = {{ {json.dumps(name, ensure_ascii=False)} = [] }}"
