"""The CSV files of one source: each one's dialect, and which of their columns are the same."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from coda_spark.errors import InputError
from coda_spark.io.csv.dialect import Dialect, Head, detect, require
from coda_spark.io.readers.columns import Wanted, folded, matched
from coda_spark.io.readers.source_spec import SourceSpec
from coda_spark.paths import path_of

MAX_LAYOUTS = 100

_Key = tuple[str, int]


@dataclass(frozen=True)
class CsvFiles:
    source: str
    dialects: Mapping[str, Dialect]  # by the URI of each file that holds something
    empty_files: int
    partitions: Mapping[str, str]  # columns from folders such as site=a: their names here, and in the folders
    wanted: Collection[str]

    @staticmethod
    def of(spec: SourceSpec, contents: Iterable[tuple[str, bytes]], folders: Sequence[str], wanted: Wanted) -> CsvFiles:
        """Return the files, given each one's URI with its bytes, or with its first whole lines."""
        partitions = dict(zip(matched(folders, wanted.names, spec.name), folders, strict=True))
        heads = {uri: Head.of(content, spec.csv, f"{spec.name}: {path_of(uri)}") for uri, content in contents}

        def dialects_with(names: Sequence[str]) -> dict[str, Dialect]:
            return {uri: dialect for uri in sorted(heads) if (dialect := detect(heads[uri], spec.csv, names))}

        names = [name for name in wanted.names if name not in partitions and name not in wanted.spare]
        dialects = dialects_with(names)
        # A source lacks an optional column only if none of its files has it.
        held = dict.fromkeys([*partitions, *(name for dialect in dialects.values() for name in dialect.names)])
        present = wanted.present(matched(list(held), list(wanted.spare), spec.name), spec.name)
        if not set(names) <= set(present):
            names = [name for name in names if name in present]
            dialects = dialects_with(names)
        for uri, dialect in dialects.items():
            # A spare column plays no part in finding the header, and is missing in the rows of a file that lacks it.
            if spare := [name for name in wanted.spare if folded(name) in map(folded, dialect.names)]:
                dialects[uri] = detect(heads[uri], spec.csv, [*names, *spare]) or dialect
            where = heads[uri].where if len(heads) > 1 else spec.name
            require(dialects[uri], [*names, *spare], list(partitions), where)
        if not dialects:
            raise InputError(f"{spec.name}: {spec.location} is empty. Give a file with a header and rows.")
        if len(set(dialects.values())) > MAX_LAYOUTS:
            raise InputError(
                f"{spec.name}: the files of {spec.location} are laid out in more than {MAX_LAYOUTS} ways. "
                "Save them alike."
            )
        return CsvFiles(spec.name, dialects, len(heads) - len(dialects), partitions, set(present))

    @cached_property
    def names(self) -> list[str]:
        """The columns of all files, each under its first spelling. A column's place is its place in this list."""
        return list(self._columns.values())

    @property
    def plain(self) -> bool:
        """Whether every file is UTF-8 with commas, and has just these columns in a header on line 1."""
        return not self.partitions and all(
            (dialect.encoding, dialect.separator, list(dialect.names)) == ("utf-8", ",", self.names)
            and dialect.width == len(self.names)
            and not dialect.headings
            for dialect in self.dialects.values()
        )

    def dialect_of(self, uri: str) -> Dialect:
        return self._by_path[path_of(uri)]

    def fields_of(self, dialect: Dialect) -> dict[int, int]:
        """Return, by the place of each column that a file has, which of its fields that is. Partitions come last."""
        own = {key: field for field, key in enumerate(self._keys([*dialect.names, *self.partitions]))}
        return {place: own[key] for place, key in enumerate(self._columns) if key in own}

    @cached_property
    def _by_path(self) -> dict[str, Dialect]:
        """Spark spells a file's URI in more than one way."""
        return {path_of(uri): dialect for uri, dialect in self.dialects.items()}

    @cached_property
    def _columns(self) -> dict[_Key, str]:
        columns: dict[_Key, str] = {}
        for names in dict.fromkeys((*dialect.names, *self.partitions) for dialect in self.dialects.values()):
            for key, name in zip(self._keys(names), names, strict=True):
                columns.setdefault(key, name)
        return columns

    def _keys(self, names: Sequence[str]) -> list[_Key]:
        """Return what makes columns of two files the same: the name, and which of several with that name it is."""
        seen: Counter[str] = Counter()
        keys = []
        for name in names:
            if name not in self.wanted:
                seen[folded(name)] += 1
            keys.append((name, 0) if name in self.wanted else (folded(name), seen[folded(name)]))
        return keys
