"""The columns that a command asks of a source: how their names are matched, and absent ones told from misspelt ones."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from unicodedata import combining, normalize

from coda_spark.errors import InputError

_WORD = re.compile(r"\d+|[^\W\d_]+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
# A word's letters, from which it may have:
_SLIP_FROM = 3  # one letter added, dropped or swapped with the next
_WRONG_LETTER_FROM = 5  # or one wrong. Shorter ones are abbreviations, such as alt and ast
_TWO_TYPOS_FROM = 7
_MOST_TYPOS = 2  # in a whole name


@dataclass(frozen=True)
class Wanted:
    """The columns that a command needs of a source, and the roles that decide how each is read."""

    names: Sequence[str] = ()  # each must be there, unless it is optional
    numbers: Collection[str] = ()  # those of them that cannot be anything else
    categories: Collection[str] = ()  # those that stay text
    ids: Collection[str] = ()  # those that stay text, with every digit
    idle: Collection[str] = ()  # those that are only passed through
    others: bool = True  # whether the remaining columns are needed too, to be passed through
    pointed: Collection[str] = ()  # the categories in which 7.0 is known to be a code, and not 7
    coded: Collection[str] = ()  # those that are wanted as codes, whatever value labels they have
    optional: Collection[str] = ()  # the job's columns that this source may lack
    spare: Collection[str] = ()  # those that are read if they are there. A lookalike of one is kept, and not refused
    noted: Collection[str] = ()  # those that are not read. If one is there, it keeps its name and may come empty
    responses: Collection[str] = ()  # the outcome, the event and the intermediates, in which yes is 1 and no is 0
    explained: Collection[str] = ()  # those whose codes the job explains, so that no warning need ask

    def under(self, names: Mapping[str, str]) -> Wanted:
        """Return the same needs, with these columns under other names."""
        listed = {role: columns for role, columns in vars(self).items() if role != "others"}
        renamed = {role: [names.get(name, name) for name in columns] for role, columns in listed.items()}
        return Wanted(**renamed, others=self.others)

    def present(self, columns: Sequence[str], source: str) -> list[str]:
        """Return the names that must be among `columns`, or refuse an optional one that seems misspelt there."""
        names = [name for name in self.names if name in columns or name not in self.spare]
        return expected(columns, names, self.optional, source)

    def lookalikes(self, columns: Sequence[str]) -> list[int]:
        """Return the places of the columns that are `noted`, or may be a spare one misspelt. Only their names count."""
        absent = [name for name in self.spare if name not in columns]
        others = ((place, column) for place, column in enumerate(columns) if column not in self.names)
        return [at for at, each in others if each in self.noted or any(is_near_miss(name, each) for name in absent)]

    def needed(self, columns: Sequence[str], condition: str | None) -> list[str]:
        """Return the `columns` that are wanted or that the `condition` may use, or else one, to count the rows."""
        names, tested = set(map(folded, self.names)), set(mentioned(columns, condition))
        tested |= {place for place in self.lookalikes(columns) if columns[place] not in self.noted}
        used = [name for place, name in enumerate(columns) if self.others or place in tested or folded(name) in names]
        return used or list(columns[:1])


def mentioned(columns: Sequence[str], expression: str | None) -> list[int]:
    """Return the places of the columns that an expression may use."""
    text = folded(expression or "")
    spelt = (folded(column).replace("`", "``") for column in columns)
    return [
        place
        for place, name in enumerate(spelt)
        if name in text and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
    ]


def folded(name: str) -> str:
    return " ".join(normalize("NFC", name).casefold().split())


def matched(columns: Sequence[str], names: Sequence[str], source: str) -> list[str]:
    """Return `columns`, with each that differs from one of `names` only in case or spaces spelt as that name."""
    spelt, exact = list(columns), set(names)
    free: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if column not in exact:
            free.setdefault(folded(column), []).append(place)
    for name in sorted(exact.difference(columns)):
        near = free.pop(folded(name), [])
        if len(near) > 1:
            raise InputError(
                f"{source}: the columns {' and '.join(repr(columns[place]) for place in near)} both match {name!r}. "
                "Spell the one that you mean exactly, or choose it with rename."
            )
        if near:
            spelt[near[0]] = name
    return spelt


def expected(columns: Sequence[object], names: Sequence[str], optional: Collection[str], source: str) -> list[str]:
    """Return `names` without the `optional` ones that are absent, or refuse one of those that seems misspelt."""
    held = [column for column in columns if isinstance(column, str)]
    absent = [name for name in names if name in optional and name not in held]
    unused = [column for column in held if column not in names and column not in optional]
    for name in absent:
        for column in unused:
            if is_near_miss(name, column):
                raise InputError(
                    f"{source}: there is no column {name!r}. Did you mean {column!r}? If so, rename it to {name!r}. "
                    f"If it is another column, rename it to something unlike, and {source} will count as lacking "
                    f"{name!r}. A job file does either with the source's key rename."
                )
    return [name for name in names if name not in absent]


def is_near_miss(name: str, other: str) -> bool:
    """Return whether two names differ only in case, accents, spacing or a typo or two, and not in a number."""
    ours, theirs = _words(name), _words(other)
    if not ours or not theirs:
        return False
    if "".join(ours).replace("0", "o") == "".join(theirs).replace("0", "o"):  # SpO2 is often typed with a zero
        return True
    if _numbers(ours) != _numbers(theirs):
        return False
    if len(ours) != len(theirs):
        ours, theirs = ["".join(ours)], ["".join(theirs)]
    # Word by word, so that a long stem does not make lactate_min a typo of lactate_max.
    differing = [pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1]]
    return all(_is_mistyped(*pair) for pair in differing) and sum(_typos(*pair) for pair in differing) <= _MOST_TYPOS


def _words(name: str) -> list[str]:
    plain = "".join(letter for letter in normalize("NFKD", name) if not combining(letter))
    return _WORD.findall(_CAMEL_HUMP.sub(" ", plain).casefold())


def _numbers(words: Sequence[str]) -> list[int]:
    return [int(word) for word in words if word.isdecimal()]


def _is_mistyped(word: str, other: str) -> bool:
    letters = max(len(word), len(other))
    if word.isdecimal() and other.isdecimal():  # the same number, as in day1 and day01
        return True
    if letters < _SLIP_FROM or abs(len(word) - len(other)) > _MOST_TYPOS:
        return False
    if letters < _TWO_TYPOS_FROM and len(word) == len(other) and sorted(word) != sorted(other):
        # A wrong first letter makes another word: height and weight.
        return letters >= _WRONG_LETTER_FROM and word[0] == other[0] and _typos(word, other) == 1
    return _typos(word, other) <= (_MOST_TYPOS if letters >= _TWO_TYPOS_FROM else 1)


def _typos(word: str, other: str) -> int:
    """Return the fewest letters to add, drop, change or swap with the next (optimal string alignment distance)."""
    # table[i][j] is the distance between the first i letters of `word` and the first j of `other`.
    table = [[i + j for j in range(len(other) + 1)] for i in range(len(word) + 1)]
    for i, ours in enumerate(word, 1):
        for j, theirs in enumerate(other, 1):
            table[i][j] = min(table[i - 1][j] + 1, table[i][j - 1] + 1, table[i - 1][j - 1] + (ours != theirs))
            if i > 1 and j > 1 and (ours, word[i - 2]) == (other[j - 2], theirs):
                table[i][j] = min(table[i][j], table[i - 2][j - 2] + 1)
    return table[-1][-1]
