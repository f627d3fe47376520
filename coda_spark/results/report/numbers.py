"""Figures and lists in words."""

import math
from collections.abc import Iterable, Sequence

from coda_spark.results.report.masking import Count
from coda_spark.schemas.estimates import Value

_LISTED = 6


def decimals_for(errors: Iterable[float]) -> int:
    """Return the decimals that give two digits of the widest interval's reach, which is about two standard errors."""
    largest = 2 * max(errors, default=0.0)
    return max(0, 1 - math.floor(math.log10(largest))) if 0 < largest < math.inf else 2


def fixed(number: float, decimals: int, *, signed: bool = False) -> str:
    number = round(number, decimals) + 0.0
    form = ".3e" if decimals > 8 or abs(number) >= 1e12 else f",.{decimals}f"
    return _minus(format(number, "+" + form if signed and number else form))


def estimate_and_interval(value: Value, decimals: int, *, signed: bool) -> tuple[str, str]:
    interval = f"{fixed(value.low, decimals)} to {fixed(value.high, decimals)}"
    return fixed(value.estimate, decimals, signed=signed), interval


def width_change(value: Value, reference: Value) -> str:
    """Return how the interval compares with the reference's, such as "12% narrower". Empty if they are alike."""
    return change_in(value.high - value.low, reference.high - reference.low)


def change_in(width: float, reference: float) -> str:
    change = width / reference - 1 if reference else 0
    return f"{abs(change):.0%} {'narrower' if change < 0 else 'wider'}" if abs(change) >= 0.005 else ""


def plain(number: float) -> str:
    """Return it with no separator of thousands, since it may be a year or a code."""
    return _minus(f"{number + 0.0:.12g}")


def _minus(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def percent(part: Count, total: Count) -> str:
    """Return the share as the reader may know it, or empty text where the count is masked."""
    share = part.share(total)
    if share is None:
        return ""
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}" if part.exact and total.exact else f"about {share:.0%}"


def listed(names: Sequence[str], word: str = "and") -> str:
    if len(names) > _LISTED:
        names = [*names[: _LISTED - 1], f"{len(names) - _LISTED + 1:,} others"]
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)
