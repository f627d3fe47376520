"""The most covariates, intermediates and sources that a fit takes, and the fewest patients."""

from coda_spark.errors import InputError

MAX_COVARIATES, MAX_INTERMEDIATES, MAX_AUXILIARY = 1000, 100, 100
MIN_PATIENTS = 10  # in an arm: below this, neither a model nor a variance can be estimated
MAX_BINS = 64  # of one number in a histogram. A profile lists the values of a column that has no more than this


def fewest_shown(mask_below: int) -> int:
    """Return the fewest patients that a figure may rest on: enough to hide each of them, and to estimate it."""
    return max(mask_below, MIN_PATIENTS)


def refuse_oversized(covariates: int = 0, intermediates: int = 0, auxiliary: int = 0) -> None:
    _refuse_above(MAX_COVARIATES, covariates, "covariates", "Keep those that bear on the outcome.")
    _refuse_above(MAX_INTERMEDIATES, intermediates, "intermediates", "Keep the most telling ones.")
    _refuse_above(MAX_AUXILIARY, auxiliary, "auxiliary sources", "Join those that are alike into one.")


def _refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")
