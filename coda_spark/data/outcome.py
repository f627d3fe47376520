"""What reading a table needs to know of its outcome. The kinds of outcome are in estimation/outcomes/kinds.py."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coda_spark.arrays import Ints
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.data.source import Source

if TYPE_CHECKING:
    from coda_spark.data.layout import Layout
    from coda_spark.data.profile import Profile

UNKNOWN = "unknown"  # the state of a row that is used although it has no outcome
TOO_FEW = f"it needs {MIN_PATIENTS} patients in each of two arms."  # why a source's outcome is not used
Decoder = Callable[[dict[str, Any]], dict[str, Any]]  # a batch's columns, to those that are replaced or added


class RecordedOutcome:
    """How an outcome is held in a table. This base class has no columns, as at a site that lacks the outcome.

    A kind has a column under the inner name y, which becomes `Rows.y`, and may have a second, e, for `Rows.event`.

    The order is: the setting missing_codes, `decoder`, `tally`, `refuse_coding`, the checks that every column gets, and
    `refuse_values`. Those checks see the decoded y. To check what was recorded, return it from the decoder under
    another name, count it in `tally`, and refuse it in `refuse_coding`, as `CensoredOutcome` does with its statuses.
    """

    keeps_missing = False  # whether rows that lack the outcome or the treatment are adjusted for, and not dropped

    @property
    def reads_intermediates(self) -> bool:
        """Whether the intermediates inform it, and so are read even where no source lends them."""
        return False

    @property
    def columns(self) -> dict[str, str]:
        """The user's name for each of its columns, by inner name."""
        return {}

    @property
    def states(self) -> tuple[str, ...]:
        """What may be known of a row's outcome. The profile counts each arm's rows in each state."""
        return ("recorded",)

    def state_of(self, used: pd.DataFrame) -> Ints:
        """Return each decoded row's place in `states`."""
        return np.zeros(len(used), np.int64)

    def decoder(self, source: Source) -> Decoder | None:
        """Return what turns this source's cells, which may be text, into numbers. It is sent to the executors."""
        return None

    def tally(self, batch: pd.DataFrame, used: pd.DataFrame) -> Any:
        """Return further counts of a decoded batch. They are added with + to give `Profile.outcome_tally`."""
        return 0

    def bounds(self, profile: Profile) -> tuple[float, float]:
        """Return the least and the greatest value of the complete outcome."""
        return profile.numbers["y"].low, profile.numbers["y"].high

    def is_shown(self, profile: Profile, arm: str) -> bool:
        """Return whether a source has enough of the outcome in this arm to lend it."""
        known = sum(profile.recording.states[arm, state] for state in self.states if state != UNKNOWN)
        return known >= MIN_PATIENTS

    def varies(self, profile: Profile) -> bool:
        """Return whether a source's patients differ in it."""
        return profile.numbers["y"].low < profile.numbers["y"].high

    def events_lacked(self, profile: Profile, primary: Profile) -> float:
        """Return how many events a source that has none would have at the primary's rate. For any other, infinity."""
        ours, theirs = primary.numbers["y"].tails, profile.numbers["y"]
        if len(ours.values) != 2 or theirs.unreadable or theirs.values != {ours.values[ours.counts.argmax()]}:
            return np.inf
        return float(theirs.count * ours.counts.min() / ours.counts.sum())

    def why_placeholder(self, profile: Profile) -> str:
        """Return why a source's columns hold no outcome although y varies, or empty text."""
        return ""

    def why_unshown(self, profile: Profile) -> str:
        """Return why fewer than two of a source's arms pass `is_shown`."""
        return TOO_FEW

    def refuse_coding(self, source: Source, profile: Profile, layout: Layout) -> None:
        """Refuse codes whose meaning is in doubt. This comes before the checks that every column gets."""

    def refuse_values(self, source: Source, profile: Profile, layout: Layout) -> None:
        """Refuse values that cannot be analysed, once the columns and the arms are known to be sound."""

    def refuse_rows(self, source: str, rows: Rows, layout: Layout) -> None:
        """Refuse a table whose rows are not patients. `rows` is a sample that has all rows of each of its patients."""
