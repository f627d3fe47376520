"""How messages are versioned, so that a lead and a site on different releases go on wherever they safely can.

A request has the oldest format in which a site will do all that it must, and a reply has its request's. An older site
refuses a newer format, and says to upgrade, but passes over any key that it does not know. So a new key is one of:

- A **demand**, which changes the rows that a site reads or what it computes, such as who is eligible. It is a key of
  `study`, is left out where unused, and is in `_DEMANDS` with its format. Being in `study`, it keys the site's noise.
- An **offer**, which a site may pass over, because its reply shows whether it took it up. It stands beside `study` in
  both rounds, is written even if null, is in `_OFFERS`, and raises no format. A site adds to a reply only what was
  offered. A request that lacks the key is older, and still holds.
- **Words**, such as labels. They stand beside `study` too, raise no format, and are never compared.

The lead's models may hold an offer too, such as the link. Other models make another second request, and void nothing.

A change to a demand or an offer voids the earlier requests, and the site is asked again.
"""

import operator

from coda_spark.schemas.json_files import Json
from coda_spark.schemas.units import same_unit

MESSAGE_FORMAT = 3
_DEMANDS = {"weight": 2, "missing_codes": 2, "eligible": 3}
_OFFERS = ("units", "outcome")


def format_of(request: Json) -> int:
    """Return the oldest format that has all that a request's fields demand of a site."""
    if not request["study"]["intermediates"]:  # only the outcome can then be lent
        return 3
    return max(_DEMANDS.get(key, 1) for key in request["study"])


def in_format_1(study: Json) -> Json:
    """Return what all requests in one folder share, unless they differ in who is eligible."""
    return {key: held for key, held in study.items() if key not in _DEMANDS}


def of_same_patients(one: Json, other: Json) -> bool:
    """Return whether two studies agree on who is eligible. If not, the primary's rows and levels differ too."""
    return one.get("eligible") == other.get("eligible")


def same_terms(one: Json, other: Json) -> bool:
    """Return whether two requests demand and offer the same, so that neither voids the other."""
    offers = (key for key in _OFFERS if key in one and key in other)
    return all(_ALIKE.get(key, operator.eq)(one[key], other[key]) for key in ("study", *offers))


def _same_units(one: Json, other: Json) -> bool:
    """To state a unit for the first time, or to spell it otherwise, only corrects a label."""
    return all(same_unit(one[column], other[column]) for column in one.keys() & other.keys())


_ALIKE = {"units": _same_units}
