"""A rule in service: its recommendations for new rows, after a check of those rows. Start at frames.py."""

from coda_spark.results.advice.explanations import REASON
from coda_spark.results.advice.frames import Advice, advise, checked_arms

__all__ = ["REASON", "Advice", "advise", "checked_arms"]
