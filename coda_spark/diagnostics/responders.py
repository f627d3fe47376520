"""The finding that the effect varies, and with what."""

from collections.abc import Iterator

from coda_spark.estimation.intervals import p_text
from coda_spark.schemas.heterogeneity import Heterogeneity, Modifier
from coda_spark.schemas.settings import Settings

PROGNOSIS = "the predicted outcome"
_TRENDS = {
    "rises": "grows with",
    "falls": "shrinks with",
    "peaks": "peaks in the middle of",
    "dips": "dips in the middle of",
}
_REVERSED = {"rises": "falls", "falls": "rises", "peaks": "dips", "dips": "peaks"}
_ALSO = 4  # covariates


def responder_findings(found: Heterogeneity | None, settings: Settings) -> Iterator[str]:
    """Yield a finding if the test is significant. It names only what stays so after the search."""
    if not found or found.p > settings.alpha:
        return
    named = {repr(name): each for name, each in found.modifiers.items()}
    named |= {PROGNOSIS: found.prognosis} if found.prognosis else {}
    clear = sorted((name for name in named if named[name].adjusted_p <= settings.alpha), key=lambda name: named[name].p)
    # A covariate is easier to act on than the prognosis, which is made of covariates.
    clear.sort(key=PROGNOSIS.__eq__)
    opening = f"The effect of treatment varies between patients ({p_text(found.p)})."
    if not clear:
        yield f"{opening} No one covariate is shown to account for that. The likeliest is {next(iter(named))}."
        return
    first, *others = clear
    others = [name for name in others if name not in map(repr, named[first].partners)]
    if len(others) > _ALSO:
        others[_ALSO:] = [f"{len(others) - _ALSO} more"]
    also = f" The effect also varies with {_listed(others)}, perhaps for the same reason." if others else ""
    yield f"{opening} {_change(first, named[first], settings.sign)}{also}"


def _change(name: str, modifier: Modifier, sign: int) -> str:
    """Return how the benefit of the arm that is better on the whole changes with the covariate."""
    effects = modifier.effects
    least = min((each.se for each in effects.values()), default=1)
    way = 1 if sum(each.estimate * (least / each.se) ** 2 for each in effects.values()) >= 0 else -1
    better, worse = (modifier.arm, modifier.versus)[:: way * sign]
    subject = f"The benefit of arm {better!r} over arm {worse!r}"
    if modifier.partners:
        return f"{subject} depends on {' and '.join([name, *map(repr, modifier.partners)])} together."
    trend = _TRENDS.get(modifier.shape if way > 0 else _REVERSED.get(modifier.shape, ""), "differs with")
    place = "in the {}" if modifier.is_ranked else "for {!r}"
    sizes = [f"{way * each.estimate:.3g} {place.format(group)}" for group, each in effects.items()]
    return f"{subject} {trend} {name}" + (f": it is {_listed(sizes)}." if sizes else ".")


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
