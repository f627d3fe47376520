import pytest

from coda_spark import InputError
from coda_spark.commands.job import read_job
from tests.samples import ROOT

TEMPLATE = ROOT / "conf/template.toml"


def test_the_template_reads_with_paths_relative_to_it():
    job = read_job(TEMPLATE)
    primary, site = job.sources
    assert job.settings.direction == "minimize"
    assert primary.location == f"file:{ROOT.resolve()}/conf/cohort.parquet"
    assert (site.name, site.form, site.recode["NS"]) == ("site_b", "table", "saline")


def test_overrides_take_toml_or_plain_text():
    overrides = [
        "depth=1",
        "method=ho",
        'rule_covariates=["age"]',
        "primary.where=age >= 65",
        "primary.path=2026-01-31",
    ]
    job = read_job(TEMPLATE, [*overrides, 'auxiliary."site.c".path=s3a://bucket/c'])
    assert (job.settings.depth, job.settings.method, job.settings.rule_covariates) == (1, "ho", ("age",))
    assert job.sources[0].where == "age >= 65"
    assert job.sources[0].location.endswith("conf/2026-01-31")
    assert (job.sources[2].name, job.sources[2].location) == ("site.c", "s3a://bucket/c")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("depht=1", "Did you mean 'depth'"),
        ("primary.were=x", "Did you mean 'where'"),
        ("primary.depth=1", "Settings go at the top"),
        ("primary.table=t", "either path or table"),
        ("auxiliary.path=x", "a name of its own"),
        ("primary.recode.a=b", "no recode"),
        ("depth.x=1", "not a table"),
        ("depth", "key=value"),
        ("format_version=2", "Upgrade"),
    ],
)
def test_refusals(override, message):
    with pytest.raises(InputError, match=message):
        read_job(TEMPLATE, [override])


def test_a_newer_job_file_is_refused_for_its_version_and_not_for_its_new_keys():
    with pytest.raises(InputError, match="Upgrade"):
        read_job(TEMPLATE, ["format_version=2", "new_setting=1"])


def test_a_toml_mistake_is_reported_with_its_line(tmp_path):
    (tmp_path / "job.toml").write_text('\ufeffoutcome = "y"\r\ndepth = \r\n', encoding="utf-8")
    with pytest.raises(InputError, match="line 2"):
        read_job(tmp_path / "job.toml")
