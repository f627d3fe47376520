"""The errors that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Data or settings that cannot be used. It is a `ValueError`.

    The message names the source, the column or setting, and the remedy. It never holds a patient's value.

    Examples
    --------
    >>> from coda_spark import Coda
    >>> try:
    ...     Coda(covariates=["age"], treatment="drug", outcome="died", depth=9)
    ... except InputError as fault:
    ...     print(fault)
    The setting 'depth' is 9. Use a whole number from 1 to 3.
    """


class SourceRefused(InputError):
    """The guard refused a source, and the setting require_sources is on."""


class NotBetter(InputError):
    """A new rule is not shown to beat the one in service, and would replace it, or require_better is on."""


class UnlikeInput(InputError):
    """The rows that a rule is to advise fail the check against those that it was learned on."""


class PassingFault(RuntimeError):
    """A fault of the machines and not of the input, so the same run may succeed later."""


class Waiting(Exception):
    """A run needs replies from sites that keep their rows. Run it again once they have answered.

    Parameters
    ----------
    message : str
        Says which file each site has yet to send.
    sites : iterable of str
        The names of those sites, which are kept as the list `sites`.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> from coda_spark import Coda, Remote, Waiting
    >>> rows = pd.DataFrame({"x": range(60), "a": [0, 1] * 30, "m": [1, 4, 2] * 20, "y": [3, 1, 4, 1, 5] * 12})
    >>> coda = Coda(covariates=["x"], treatment="a", intermediates=["m"], outcome="y")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     try:
    ...         coda.fit(rows, {"north": Remote(folder)})
    ...     except Waiting as waiting:
    ...         print(waiting.sites)
    ['north']
    """

    def __init__(self, message: str, sites: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.sites = list(sites)


class NeedsSpark(Exception):
    """This cannot be done in process with certainty of Spark's result. The message completes "because ..."."""


def is_rust_panic(fault: BaseException) -> bool:
    """A library written in Rust raises this for some damaged files, and it is no `Exception`."""
    return type(fault).__name__ == "PanicException"


def did_you_mean(name: object, valid: Iterable[str]) -> str:
    """A question that offers the valid name closest to a misspelt one, or empty text if none is close."""
    folded = {each.strip().lower(): each for each in valid}
    close = get_close_matches(str(name).strip().lower(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else ""


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name closest to a misspelt one, or else them all."""
    names = [str(each) for each in valid]
    return did_you_mean(name, names) or f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
