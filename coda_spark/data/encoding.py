"""The second pass: a source's usable rows as doubles, each with its patient's key."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import Label, label_text, look_up, read_labels, read_numbers, read_responses
from coda_spark.data.hashing import covariate_keys, id_keys, unit_hashes
from coda_spark.data.layout import Layout
from coda_spark.data.profile import Numbers, Profile, usable_rows
from coda_spark.data.rows import Rows
from coda_spark.engine.interface import KEY

COPY = "copy"  # numbers the rows that share a key without being one patient
GROUP = "leaf"  # where a rule that is being evaluated sends the row; -1 if it gives no known arm
SEEN = "seen"  # once outcomes are completed: each one as far as it was observed, and else NaN
CURVE = "curve"  # with a number, each column of `Rows.curve`

Locate = Callable[[pd.DataFrame], Ints]  # a batch under inner names to GROUP


@dataclass(frozen=True)
class Encoding:
    """How every source's columns become numbers: an arm or a level is its place in a list."""

    layout: Layout
    arms: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]  # of each text covariate, the primary's first
    seed: int
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each ordered one, lowest first
    two_valued: dict[str, tuple[float, ...]] = field(default_factory=dict)  # of each number that has at most two
    sites: tuple[str, ...] = ()  # those that are in a sample with others

    @property
    def labels(self) -> tuple[Label, ...]:
        """The arms, with the type that they have in the primary."""
        return tuple(map(self.layout.typed_arm, self.arms))

    @property
    def covariates(self) -> list[str]:
        """The user's names for the columns of `Rows.x`."""
        return [self.layout.names[inner] for inner in self.layout.covariates]

    @property
    def intermediates(self) -> list[str]:
        """The user's names for the columns of `Rows.m`."""
        return [self.layout.names[inner] for inner in self.layout.intermediates]

    def by_arm(self, stated: Mapping[str, float], otherwise: float) -> Floats:
        """Return a number for each arm, from a setting that has one for some of them."""
        return np.array([stated.get(arm, otherwise) for arm in self.arms], float)

    @property
    def is_text(self) -> list[bool]:
        return [inner in self.levels for inner in self.layout.covariates]

    def value_labels(self, inner: str) -> dict[float, str] | None:
        """Return the label of each code, or None for a measurement. A number with two values is a category."""
        if inner in self.levels:
            return dict(enumerate(self.levels[inner]))
        if self.layout.kinds[inner] == "boolean":
            return {0: "false", 1: "true"}
        values = self.two_valued.get(inner)
        return None if values is None else {value: label_text(value) for value in values}

    def columns(self) -> list[str]:
        layout = self.layout
        optional = [inner for inner in ("w", "s") if inner in layout.names]
        inners = [*layout.covariates, "a", *layout.outcome.columns, *layout.chances, *layout.intermediates, *optional]
        return [inner for inner in inners if inner not in layout.unread]

    def encode(
        self, batch: pd.DataFrame, profile: Profile, recode: Mapping[str, str], locate: Locate | None
    ) -> pd.DataFrame:
        """Return the usable rows of a raw batch as doubles, with each one's patient in the column KEY."""
        treatment, _, kept = usable_rows(batch, self.layout, recode)
        used = batch if kept.all() else batch[kept]
        encoded = {"a": _codes(treatment[kept], self.arms)}
        for inner in self.layout.kinds.keys() & set(used.columns):
            text = inner in self.levels
            encoded[inner] = _codes(used[inner], self.levels[inner]) if text else read_responses(used[inner])[0]
        if "s" in used:
            encoded["s"] = _codes(used["s"], self.sites)
        if "w" in encoded:
            encoded["w"] = _relative(encoded["w"], profile.numbers["w"])
        if locate is not None:
            encoded[GROUP] = locate(used).astype(float) if len(used) else np.empty(0)
        keys = id_keys(used["id"]) if "id" in used else self._keys(encoded, profile)
        return pd.DataFrame({**encoded, KEY: keys}, copy=False)

    def _keys(self, encoded: Mapping[str, Floats], profile: Profile) -> Ints:
        def extent(inner: str) -> tuple[float, float]:
            if inner not in self.levels:
                return profile.numbers[inner].low, profile.numbers[inner].high
            held = [place for place, level in enumerate(self.levels[inner]) if level in profile.labels[inner].levels]
            return min(held, default=0), max(held, default=0)

        covariates = self.layout.covariates
        return covariate_keys([encoded[inner] for inner in covariates], list(map(extent, covariates)))

    def units(self, batch: pd.DataFrame) -> Ints:
        """Return a seeded hash of each row's patient, from which its fold, block and lot come."""
        copies = batch[COPY].to_numpy(np.int64) if COPY in batch else np.zeros(len(batch), np.int64)
        return unit_hashes(batch[KEY].to_numpy(np.int64), copies, self.seed)

    def rows(self, batch: pd.DataFrame) -> Rows:
        """Return an encoded batch as arrays."""
        curve = [name for name in batch.columns if name.startswith(CURVE)] if SEEN in batch else []
        return Rows(
            x=_matrix(batch, self.layout.covariates),
            arm=batch["a"].to_numpy(np.int64),
            m=_matrix(batch, self.layout.intermediates),
            y=batch["y"].to_numpy(float) if "y" in batch else np.full(len(batch), np.nan),
            unit=self.units(batch),
            weight=_optional(batch, "w"),
            event=_optional(batch, "e"),
            seen=_optional(batch, SEEN),
            chances=self._chances(batch) if self.layout.chances and "p0" in batch else None,
            curve=_matrix(batch, curve) if curve else None,
            site=_optional(batch, "s"),
        )

    def site_of(self, rows: Rows) -> Ints:
        """Return each row's place in `sites`. A blank site comes after them all."""
        assert rows.site is not None
        return np.nan_to_num(rows.site, nan=len(self.sites)).astype(np.int64)

    def _chances(self, batch: pd.DataFrame) -> Floats:
        """Return the stated propensities, as rows x arms. An arm without a column has what the others leave."""
        stated = {arm: batch[inner].to_numpy(float) for inner, arm in self.layout.chances.items()}
        chances = np.array([stated.get(arm, 1 - sum(stated.values())) for arm in self.arms])
        return (chances / chances.sum(axis=0)).T

    def raw_covariates(self, batch: pd.DataFrame) -> pd.DataFrame:
        """The covariates of a raw batch under the user's names, for a rule to read in its own way."""
        columns = {}
        for inner in self.layout.covariates:
            is_flag = self.layout.storage[inner] == "boolean"  # Spark sends those as numbers
            columns[self.layout.names[inner]] = (_flags(batch[inner]) if is_flag else batch[inner]).array
        return pd.DataFrame(columns, copy=False)

    def covariate_frame(self, batch: pd.DataFrame) -> pd.DataFrame:
        """The covariates of a raw batch under the user's names, with the same types on either engine."""
        return pd.DataFrame({self.layout.names[inner]: self._typed(batch, inner) for inner in self.layout.covariates})

    def _typed(self, batch: pd.DataFrame, inner: str) -> pd.Series:
        storage = self.layout.storage[inner]
        if storage == "boolean":
            return _flags(batch[inner])
        if storage != "text":
            return pd.Series(read_numbers(batch[inner])[0])
        if order := self.orders.get(inner):
            ranks = look_up(batch[inner], {level: rank for rank, level in enumerate(order)})
            return pd.Series(pd.Categorical.from_codes(ranks, order, ordered=True))
        codes, labels = read_labels(batch[inner])
        return pd.Series(np.array([*labels, None], object)[codes], dtype=object)


def _relative(weights: Floats, numbers: Numbers) -> Floats:
    """Return the weights over their mean, which is rounded since its last digits depend on the partitioning."""
    if not numbers.count or numbers.low == numbers.high:
        return np.ones(len(weights))
    return weights / float(f"{numbers.mean:.5g}")


def _optional(batch: pd.DataFrame, inner: str) -> Floats | None:
    return batch[inner].to_numpy(float) if inner in batch else None


def _flags(column: pd.Series) -> pd.Series:
    numbers = pd.Series(read_numbers(column)[0])
    return (numbers != 0).astype("boolean").mask(numbers.isna()) if numbers.hasnans else numbers != 0


def _matrix(batch: pd.DataFrame, names: list[str]) -> Floats:
    return np.array([batch[name].to_numpy() for name in names], float).reshape(len(names), len(batch)).T


def _codes(column: pd.Series, labels: tuple[str, ...]) -> Floats:
    codes = look_up(column, {label: place for place, label in enumerate(labels)})
    return np.where(codes < 0, np.nan, codes)
