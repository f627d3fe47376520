"""A fit reaches a source only through `AuxiliarySource`, so a new kind needs no change elsewhere."""

from types import SimpleNamespace

from coda_spark.data.source import sources_of
from coda_spark.pipeline import evaluated
from coda_spark.sources.auxiliary import AuxiliarySource
from tests.samples import assert_same_value, best_rule, coda, draw


class Registry(AuxiliarySource):
    """It has no rows, and only says what it was asked."""

    def likeness(self, inspection, requests):
        return None, [f"{self.name} was asked about {request.subject}." for request in requests if request.borrow]

    def description(self, inspection, mask_below):
        return {"rows": 0, "sites": {"min_count": 50, "silent": False}}


def test_a_new_kind_of_source_is_asked_and_reported_beside_one_at_hand():
    primary, source = draw()
    registry = Registry("registry", lacks={"intermediates": ["m"]}, warnings=["The registry is out of date."])
    network = SimpleNamespace(names=["registry"], sources=lambda *_, learns: [registry])
    result, _ = evaluated(coda()._settings, best_rule, sources_of(primary, {"north": source}), network)

    assert_same_value(result.value, coda().evaluate(best_rule, primary, {"north": source}).value, tolerance=1e-12)
    assert {name: report.used for name, report in result.sources.items()} == {"north": True, "registry": False}
    assert result.sources["registry"].lacks == {"intermediates": ["m"]}
    assert {"The registry is out of date.", "registry was asked about the value."} <= set(result.warnings)
