"""A job's auxiliary sources have their outcome read as the primary's is."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from coda_spark import InputError
from coda_spark.cli.check import check
from coda_spark.cli.job import read_job
from tests.io.readers.saving import WRITERS, saved

JOB = """
covariates = ["age"]
treatment = "drug"
outcome = "died"
{settings}
[primary]
path = "primary.csv"
[auxiliary.b]
path = "{path}"
{keys}
"""


def patients(seed, rows=120):
    rng = np.random.default_rng(seed)
    died, drug = rng.integers(2, size=(2, rows))
    return pd.DataFrame({"age": rng.normal(60, 9, rows), "drug": drug, "lab": rng.normal(size=rows), "died": died})


PRIMARY, SITE = patients(0), patients(1)
EARLY = 'intermediates = ["lab"]'


def checked(folder, site, keys="", settings="", primary=PRIMARY, master=None):
    """Return what `check` says from the source on. `site` is a frame, or the name of its file."""
    primary.to_csv(folder / "primary.csv", index=False)
    if not isinstance(site, str):
        site.to_csv(folder / (site := "b.csv"), index=False)
    (folder / "job.toml").write_text(JOB.format(settings=settings, path=site, keys=keys))
    return " ".join(check(read_job(folder / "job.toml"), master).partition("\nb: ")[2].split())


def is_read(said, known=120, mean=SITE.died.mean()):  # noqa: B008
    return f"will be used, and {known} rows have it" in said and f"died number {120 - known} {mean:.6g}" in said


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_outcome_or_goes_without(tmp_path, name):
    saved(SITE, tmp_path, name)
    assert is_read(checked(tmp_path, name))
    (other := tmp_path / "other").mkdir()
    saved(SITE.rename(columns={"died": "dieds"}), other, name)
    assert "if 'dieds' is that column, rename it" in checked(other, name, settings=EARLY).lower()


def test_names_words_and_codes_are_read_as_in_the_primary(tmp_path, master):
    worded = SITE.assign(died=SITE.died.map({1: "Yes", 0: "no"}).mask(SITE.index < 20, "UNK"))
    said = checked(
        tmp_path,
        worded.rename(columns={"died": "Tod"}),
        'rename = { Tod = "died" }',
        'missing_codes = { died = ["UNK"] }',
        master=master[1] if master else None,
    )
    assert is_read(said, 100, SITE.died[20:].mean())


def test_value_labels_say_which_code_is_yes(tmp_path):
    labels = {"died": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(SITE.assign(died=2 - SITE.died), tmp_path / "b.sav", variable_value_labels=labels)
    assert is_read(checked(tmp_path, "b.sav"))


def test_event_values_hold_at_a_source(tmp_path):
    primary, site = (each.assign(status=each.died + 1, died=each.age.round() - 30) for each in (PRIMARY, SITE))
    timed = f'{EARLY}\nevent = "status"\nevent_values = [2]\nhorizon = 30'
    assert "will be used" in checked(tmp_path, site, settings=timed, primary=primary)
    assert "no column 'status'" in checked(tmp_path, site.drop(columns="status"), settings=timed, primary=primary)
    with pytest.raises(InputError, match=r"^b, column 'status'.* no row has.*outcome = false"):
        checked(tmp_path, site.assign(status=SITE.died), settings=timed, primary=primary)


def test_only_some_files_of_a_folder_have_it(tmp_path):
    (tmp_path / "b").mkdir()
    SITE[:70].to_csv(tmp_path / "b/old.csv", index=False)
    SITE[70:].drop(columns="died").to_csv(tmp_path / "b/new.csv", index=False)
    assert is_read(checked(tmp_path, "b"), 70, SITE.died[:70].mean())


def test_a_source_can_withhold_it(tmp_path):
    faulty = SITE.assign(died=SITE.died.mask(SITE.index < 15, 999))
    with pytest.raises(InputError, match=r"^b, column 'died'.*missing_codes.*outcome = false"):
        checked(tmp_path, faulty, settings=EARLY)
    assert "outcome: none was read" in checked(tmp_path, faulty, "outcome = false", EARLY)
    assert "outcome: none was read" in checked(tmp_path, faulty, 'rename = { died = "other" }', EARLY)
    with pytest.raises(InputError, match=r"^b lacks the outcome 'died'.*Set intermediates"):
        checked(tmp_path, SITE, "outcome = false")
    with pytest.raises(InputError, match="rename for an outcome under another name"):
        checked(tmp_path, SITE, 'outcome = "death"')


@pytest.mark.parametrize("placeholder", [None, 0, -999, "pending"])
def test_a_placeholder_is_no_outcome(tmp_path, placeholder):
    assert "outcome: not used, since it is" in checked(tmp_path, SITE.assign(died=placeholder), settings=EARLY)
