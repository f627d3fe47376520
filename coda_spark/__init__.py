"""Learn readable treatment rules from health records, borrowing from samples that lack the outcome."""

from coda_spark.errors import InputError
from coda_spark.estimator import Coda
from coda_spark.results.model import load
from coda_spark.search.policy import policy_tree

__all__ = ["Coda", "InputError", "load", "policy_tree"]
