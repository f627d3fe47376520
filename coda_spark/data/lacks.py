"""What an auxiliary source lacks: columns that are absent or wholly empty, and arms that it never gives."""

from coda_spark.data.profile import lacking_covariates
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey


def lacking(found: Survey, sample: Sample) -> dict[str, list[str]]:
    """Its missing "covariates", "intermediates" and "arms", under the user's names. An empty list is left out."""
    layout, profile = found.encoding.layout, sample.profile
    lacks = {
        "covariates": [layout.names[inner] for inner in lacking_covariates(found.profiles[0], profile)],
        "intermediates": [layout.names[inner] for inner in layout.intermediates if profile.is_empty(inner)],
        "arms": [arm for arm in found.encoding.arms if not profile.labels["a"].levels[arm]],
    }
    return {kind: names for kind, names in lacks.items() if names}
