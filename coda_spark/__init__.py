"""Learn readable treatment rules from health records, borrowing from samples with or without the outcome."""

from importlib import import_module
from typing import TYPE_CHECKING

from coda_spark.errors import InputError, Waiting

if TYPE_CHECKING:
    from coda_spark.estimator import Coda
    from coda_spark.federation.remote import Remote
    from coda_spark.federation.site import answer
    from coda_spark.policy.policy_tree import policy_tree
    from coda_spark.results.model import load

__all__ = ["Coda", "InputError", "Remote", "Waiting", "answer", "load", "policy_tree"]

_HOMES = {
    "Coda": "estimator",
    "Remote": "federation.remote",
    "answer": "federation.site",
    "load": "results.model",
    "policy_tree": "policy.policy_tree",
}


def __getattr__(name: str) -> object:
    """Each name loads on first use, so that a command, or a Spark worker, imports only what it runs."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
