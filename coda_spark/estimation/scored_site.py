"""A source that has the outcome, once it is scored as a primary is: by its own models, on its own levels."""

from collections.abc import Sequence
from typing import NamedTuple

from coda_spark.data.dataset import Dataset
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.scored_rows import Scored


class TrainedSite(NamedTuple):
    dataset: Dataset  # with its outcomes completed
    scorer: Scorer
    warnings: Sequence[str] = ()


class ScoredSite(NamedTuple):
    scored: Scored  # its dataset's outcomes are completed
    scorer: Scorer
    inference: Inference
    model_bias: float  # that its models may leave
    warnings: Sequence[str]
