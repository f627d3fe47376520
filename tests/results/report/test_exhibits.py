"""Tables and figures one by one: in a notebook, and as files."""

import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from coda_spark import InputError, load
from coda_spark.results.model import Model
from coda_spark.results.report.drawing.curves import Curve, Curves
from coda_spark.results.report.drawing.forest import Estimate, Forest
from coda_spark.results.report.exhibits import Figure
from coda_spark.results.report.files import csv_text
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.result import FitResult
from tests.jobs import run, write_job
from tests.results.report.fits import usual
from tests.results.report.pages import render
from tests.samples import DATA

SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="module")
def model():
    return Model(FitResult.model_validate(usual()))


def drawn(plot):
    """The figure's elements, and the place of each text."""
    root = ElementTree.fromstring(Figure("a", "A", plot).svg)
    return root, {each.text: (float(each.get("x")), float(each.get("y"))) for each in root.iter(f"{SVG}tspan")}


def corners(root, tag, **style):
    (found,) = (each for each in root.iter(SVG + tag) if style.items() <= each.attrib.items())
    return np.array([point.split(",") for point in found.get("points").split()], float)


def test_an_interval_is_drawn_where_its_axis_says():
    root, at = drawn(Forest([Estimate("a", Value(7.5, 1, 5, 15), "#123456"), Estimate("b", None)], reference=0))
    assert corners(root, "polyline", stroke="#123456")[:, 0] == pytest.approx([at["5"][0], at["15"][0]], abs=0.1)
    (square,) = (each for each in root.iter(f"{SVG}rect") if each.get("fill") == "#123456")
    assert float(square.get("x")) + 4.5 == pytest.approx((at["5"][0] + at["10"][0]) / 2, abs=0.1)
    assert "withheld (too few patients)" in at


def test_a_curve_and_its_band_are_drawn_where_the_axes_say():
    curve = Curve("a", [0, 40, 80], [1, 0.5, np.nan], [1, 0.25, np.nan], [1, 0.75, np.nan], "#123456", steps=True)
    root, at = drawn(Curves([curve], "days", "alive", y_percent=True))
    below = at["100%"][1] - corners(root, "polygon")[0, 1]  # a label's baseline is under its line
    high, low = at["100%"][1] - below, at["20%"][1] - below
    band = corners(root, "polygon")
    assert band[:, 0] == pytest.approx([at[x][0] for x in ("0", "40", "40", "40", "40", "0")], abs=0.1)
    assert 1 - 0.8 * (band[:, 1] - high) / (low - high) == pytest.approx([1, 1, 0.25, 0.75, 1, 1], abs=0.002)


def test_a_figure_stands_alone_and_is_the_one_in_the_page(model, tmp_path):
    page = render(usual())
    assert {"rule", "value", "gains", "balance", "propensities"} <= model.figures.keys()
    for name, figure in model.figures.items():
        figure.save(tmp_path / name)
        root = ElementTree.parse(tmp_path / name).getroot()
        assert root.tag == f"{SVG}svg"
        assert not {"class", "id", "style", "href"} & {key for each in root.iter() for key in each.attrib}
        assert figure._repr_svg_() in page


def test_any_name_leaves_a_figure_well_formed():
    _, at = drawn(Forest([Estimate("<b>&\x00\uffff\ud800", Value(1, 1, 0, 2))]))
    assert r"<b>&\x00\uffff\ud800" in at


def test_a_notebook_gets_the_first_screen_with_no_style_sheet(model):
    cell = model._repr_html_()
    assert f"{model.honest_value.estimate:.2f}" in cell
    assert model.figures["rule"].svg in cell
    assert not re.search(r"<(style|script|link|html|body|iframe)| id=", cell)
    assert len(cell) < 20_000


def test_a_table_is_a_copy_with_its_caption(model):
    gains = model.tables["gains"]
    assert gains.estimate["The care that was given"] == model.gains.given_care.estimate
    assert gains.attrs["caption"] == model.figures["gains"].caption
    gains["estimate"] = 0.0
    assert model.tables["gains"].estimate.all()


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in DATA.glob("*/rule.sql")))
def test_an_older_model_has_them_too(folder):
    model = load(DATA / folder)
    assert "attrition" in model.tables
    assert model.figures["rule"].svg in model._repr_html_()
    assert "corrected for optimism" not in model.methods


def test_a_spreadsheet_reads_text_as_text_and_numbers_as_numbers():
    names = ["=1+1", "+x", "-x", "@x", " =x", "\t=x", "a;=x", "1-2", "007", "SEPT2", "-1", '敗血症, "x"']
    text = csv_text(pd.DataFrame({"=a": -0.5, "b": np.nan, "c": names}, pd.Index(names, name="@")))
    header, *rows = csv.reader(io.StringIO(text.encode().decode("utf-8-sig")))
    assert text.encode().startswith(b"\xef\xbb\xbf")
    assert header == ["'@", "'=a", "b", "c"]
    kept = ["'=1+1", "'+x", "'-x", "'@x", "' =x", "'\t'=x", "a;'=x", "'1-2", "'007", "'SEPT2", *names[-2:]]
    assert rows == [[name, "-0.5", "", name] for name in kept]
    assert csv_text(pd.DataFrame({"a": [-np.inf], "b": "+0.5 (0.1 to 0.9)"})).endswith("0,'-inf,0.5 (0.1 to 0.9)\r\n")


def written(folder, pattern):
    return {path.stem for path in folder.glob(pattern)}


def test_saving_writes_each_and_removes_those_of_an_earlier_result(model, tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures/mine.svg").write_text("keep")
    for each in (model, load(DATA / "format-1")):
        each.save(tmp_path)
        assert written(tmp_path, "report-tables/*.csv") == each.tables.keys()
        assert written(tmp_path, "report-figures/*.svg") == each.figures.keys()
        (tmp_path / "report-figures/.DS_Store").touch()
    assert written(tmp_path, "figures/*") == {"mine"}
    (tmp_path / "report-tables/mine.csv").write_text("keep")
    with pytest.raises(InputError, match="report-tables holds files that coda-spark did not write"):
        model.save(tmp_path)


def test_the_commands_write_them(tmp_path):
    job, out = write_job(tmp_path), tmp_path / "model"
    assert run("fit", job, "--out", out) == 0
    assert run("evaluate", job, "--rule", out / "rule.json", "--out", tmp_path / "valued") == 0
    saved = pd.read_csv(out / "report-tables/gains.csv", index_col=0)
    assert saved.to_numpy() == pytest.approx(load(out).tables["gains"].to_numpy())
    assert {"table_1", "gains", "rule"} <= written(tmp_path, "valued/report-*/*")
