"""`Model.predict`: the rule's arms, with the check of the input."""

import numpy as np
import polars as pl
import pytest

from coda_spark import InputError
from tests.results.test_input_check import fit, patients

NEW = patients(400, 1)


@pytest.fixture(scope="module")
def model():
    return fit(patients(2000, 0))


def test_it_gives_the_arms_of_the_rule(model):
    expected = model.rule.predict(NEW)
    for frame in (NEW, NEW.assign(recommended=7).set_axis(NEW.index[::-1]), pl.from_pandas(NEW)):
        np.testing.assert_array_equal(model.predict(frame), expected, strict=True)
    assert model.predict(NEW[:1]).tolist() == [expected[0]]


def test_another_unit_is_refused_unless_forced(model):
    fahrenheit = NEW.assign(temperature=1.8 * NEW.temperature + 32)
    with pytest.raises(InputError, match=r"'temperature'.*force=True"):
        model.predict(fahrenheit)
    with pytest.warns(UserWarning, match="'temperature'"):
        np.testing.assert_array_equal(model.predict(fahrenheit, force=True), model.rule.predict(fahrenheit))


def test_a_row_with_a_code_gets_no_arm(model):
    coded = NEW.assign(temperature=NEW.temperature.mask(NEW.index == 0, -99))
    with pytest.warns(UserWarning, match="1 of 400 rows get no advice"):
        assert model.predict(coded).tolist() == [None, *model.rule.predict(NEW)[1:]]


def test_what_is_no_frame_of_patients_is_refused(model):
    with pytest.raises(InputError, match="no column 'ward'"):
        model.predict(NEW.drop(columns="ward"))
    with pytest.raises(InputError, match="takes a pandas or polars frame"):
        model.predict(NEW.to_numpy())
