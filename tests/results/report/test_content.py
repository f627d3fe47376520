import copy
import json
import logging
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from matplotlib.ticker import MaxNLocator

from coda_spark import load
from coda_spark.results.report.drawing.axis import Axis
from tests.results.report.fits import clinic, coda, crowded, deep, rule_of, split, stored, usual
from tests.results.report.pages import Page, render
from tests.samples import DATA, ROOT


def interval(value):
    return f"{value['low']:.2f} to {value['high']:.2f}"


def test_the_page_opens_with_the_rule_the_honest_value_the_gain_and_the_warnings():
    result = usual()
    page, tree = Page(result), result["rule"]["tree"]
    summary, (rival, gain) = page["summary"], min(result["gains"]["one_arm"].items(), key=lambda x: x[1]["estimate"])
    expected = [
        f"Give {tree['left']['recommend']} if lactate is at most {tree['value']}.",
        f"Otherwise give {tree['right']['recommend']}.",
        f"Honest value {result['honest_value']['estimate']:.2f} 95% interval {interval(result['honest_value'])}",
        f"Gain over {rival} for all {gain['estimate']:+.2f} 95% interval {interval(gain)}",
        *result["warnings"],
    ]
    places = [summary.index(each) for each in expected]
    assert places == sorted(places)
    assert result["warnings"]
    order = ["summary", "rule", "values", "average-effects", "responders", "subgroups", "search", "sensitivity"]
    order += ["assumptions", "patients", "overlap", "attrition", "sources", "covariates", "methods", "settings"]
    assert [each for each in page.ids if each in order] == order


def test_the_sections_hold_the_figures_of_the_result():
    result = usual()
    page = Page(result)
    for leaf in result["leaves"]:
        assert re.search(
            rf"Give {leaf['recommend']} {leaf['rows']} patients \(\d+%\); {leaf['arms'][leaf['recommend']]} got it "
            rf"Benefit \+{leaf['benefit']['estimate']:.2f} \({interval(leaf['benefit'])}\) over {leaf['over']}",
            page["rule"],
        )
    for label, values in (("With borrowing", result), ("Primary data only", result["primary_only"])):
        value = values["honest_value"]
        assert f"{label} {value['estimate']:.2f} ({interval(value)})" in page["values"]
    assert "north Used 900 patients" in page["sources"]
    assert "south Used for the rule only 500 patients" in page["sources"]
    assert result["sources"]["south"]["checks"]["intermediates"]["detail"] in page["sources"]
    for source, arms in result["overlap"].items():
        for arm, each in arms.items():
            share = each["rows"] / result["rows"][source]
            assert f"{arm} {each['rows']} {share:.0%} {each['effective_rows']:.0f}" in page["overlap"]
        marks = result["covariates"][source]["columns"]["lactate"]["percentiles"]
        assert f"{source} {marks['50']:g} ({marks['25']:g} to {marks['75']:g})" in page["covariates"]
    assert f"numpy {np.__version__}" in page["settings"]


def test_an_in_sample_value_appears_only_under_its_caution():
    result = copy.deepcopy(usual())
    result["value"] = {"estimate": 77.71, "se": 0.1, "low": 77.51, "high": 77.91}
    for honest in (result["honest_value"], None):
        page = Page(result | {"honest_value": honest, "sensitivity": honest and result["sensitivity"]})
        assert page.text.count("77.71") == page["in-sample"].count("77.71") == 1
        assert "not a finding" in page["in-sample"]
    assert "nothing here shows that the rule helps" in page["summary"]
    assert "Gain over" not in page.text


def test_the_primary_only_rule_is_shown_only_if_it_is_another():
    result = stored(coda(depth=1, resamples=0).fit(clinic(300)))
    assert "different rule" not in Page(result)["values"]
    result["primary_only"]["rule"]["tree"] = {"recommend": "saline"}
    assert "different rule" in Page(result)["values"]


def test_the_verdict_follows_the_gains():
    result = copy.deepcopy(usual())
    assert "better than giving everyone any one treatment" in Page(result)["summary"]
    result["gains"]["one_arm"]["saline"] |= {"estimate": 0.01, "low": -0.2}
    result["gains"]["one_arm"]["albumin"] |= {"estimate": 0.0, "low": -0.1}
    summary = Page(result)["summary"]
    assert "do not show that the rule is better than giving everyone saline" in summary
    assert "Gain over saline for all +0.01" in summary
    assert "albumin for all does as well, and is simpler" in summary


def test_a_minimised_event_is_told_in_patients():
    primary = clinic(600).assign(died=lambda frame: (frame.score < 0.5).astype(int))
    result = stored(coda(outcome="died", direction="minimize", method="primary", depth=1).fit(primary, clinic(50)))
    page = Page(result)
    assert f"About {100 * result['honest_value']['estimate']:.0f} in 100 patients have died = 1" in page["summary"]
    assert "Lower is better" in page["summary"]
    assert f"About {100 * result['gains']['given_care']['estimate']:.2g} fewer in 100" in page["summary"]
    assert "auxiliary Not used The analysis was set to use the primary data alone" in page["sources"]
    assert "With borrowing" not in page.text


def test_evaluations_of_a_function_an_expression_and_one_arm():
    result = stored(coda().evaluate(lambda frame: np.where(frame.lactate > 2.7, "saline", "albumin"), clinic(600)))
    page = Page(result)
    assert "a Python function" in page["summary"]
    assert f"Value of the rule {result['value']['estimate']:.2f}" in page["summary"]
    assert "played no part in choosing the rule" in page["summary"]
    assert re.search(r"Benefit \+[\d.]+ \([\d.]+ to [\d.]+\) over saline", page["rule"])
    assert "Honest" not in page.text
    sql = "IF(`lactate` > 2.7, 'saline', 'albumin')"
    assert sql in Page(result | {"sql": sql})["rule"]

    summary = Page(stored(coda().evaluate(rule_of({"recommend": "saline"}), clinic(200))))["summary"]
    assert "Give everyone saline." in summary
    assert "does not personalise" in summary


@pytest.mark.slow
def test_every_leaf_of_a_large_tree_is_drawn_or_the_page_says_not():
    assert Page(crowded())["rule"].count("Give ") == 8
    assert Page(deep())["rule"].count("Give ") == 17
    tree = "saline"
    for level in range(7):
        tree = split("age", level, tree, split("age", 50, "albumin", "saline") if level == 0 else tree)
    drawn = Page(stored(coda().evaluate(rule_of(tree), clinic(200))))["rule"]
    assert drawn.count("Give ") == 64
    assert "Only the first 64 of 192 groups" in drawn


def test_twenty_arms_many_sources_and_many_covariates():
    arms = [f"regimen {place}" for place in range(20)]
    result = stored(coda().evaluate(lambda frame: arms[3], clinic(800, 0, arms), clinic(800, 1, arms)))
    names = [f"test {place}" for place in range(300)]
    result["settings"]["covariates"] += names
    for described in result["covariates"].values():
        described["columns"] |= dict.fromkeys(names, described["columns"]["age"])
    for key in ("sources", "rows", "counts", "overlap", "covariates"):
        result[key] |= {f"site {place}": result[key]["auxiliary"] for place in range(30)}
    page = Page(result)
    assert [arm for arm in arms if f"{arm} for all" not in page["values"]] == [arms[3]]
    assert "site 29" in page["sources"]
    assert "first 8 of 32 sources" in page["covariates"]
    assert "40 of 304 characteristics" in page["covariates"]


def test_results_of_the_first_format_render_as_stored_and_as_loaded():
    pages = {}
    for name in ("format-1", "format-1-linear"):
        pages[name] = Page(json.loads((DATA / name / "result.json").read_text()))
        assert render(load(DATA / name)._json()) == pages[name].html
    assert "There is no honest value" in pages["format-1"]["summary"]
    assert "north Used unchecked" in pages["format-1"]["sources"]
    assert "a count below 11" in pages["format-1"].text
    scores = pages["format-1-linear"]["rule"]
    assert "Score for drug = b Points Term +0.34 to start with +0.033 \N{MULTIPLICATION SIGN} (age - 60)" in scores
    assert "-1.3 if age is missing" in scores


def test_inputs_attrition_and_times_appear_where_present():
    steps = [{"step": "read", "stays": 900, "removed": 0}, {"step": "with sepsis", "stays": 600, "removed": 300}]
    attrition = {"steps": steps, "design": "landmark", "windows": {"fluid_input": [-6, 4]}}
    source = {"location": "a/b.csv", "format": "csv", "where": "age < 90", "csv": {"separator": "\t"}, "files": 2}
    more = {"inputs": {"primary": source | {"attrition": attrition}}, "seconds": {"search": 1.26}}
    page = Page(usual() | more | {"started": "2026-03-01T02:00:00+00:00"})
    assert "Stays in the database 900 With sepsis 300 600" in page["attrition"]
    assert "Design: landmark. Hours from admission: fluid input -6 to 4." in page["attrition"]
    assert 'Location a/b.csv Format csv Filter age < 90 Files 2 Read with separator: "\\t"' in page["settings"]
    assert "search 1.3 s" in page["settings"]
    assert "Run on 2026-03-01." in page["summary"]


def test_names_and_labels_stay_text_and_nothing_is_fetched(caplog, recwarn):
    names = [
        "<script>alert(1)</script>",
        "\"' onload='x",
        "$x$ $\\frac{$",
        "{{ 7*7 }} {% raw %}",
        "`a_long_name_<b>_敗血症`",
    ]
    columns = dict(zip(["lactate", "age", "ward", "drug", "score"], names, strict=True))
    arms, source = ["</style><img src=x>", "<!-- &amp; \u202e\x00"], "</title><svg onload=x>"
    primary, other = (clinic(400, seed, arms).replace("Ward", "<u>ward").rename(columns=columns) for seed in (0, 1))
    result = stored(coda(covariates=names[:3], treatment=names[3], outcome=names[4]).fit(primary, {source: other}))
    inputs = {source: {"location": "https://example.invalid/<i>", "format": "csv", "where": "a<b OR c='</dd>'"}}
    with caplog.at_level(logging.WARNING):
        page = Page(result | {"inputs": inputs})
    for text in (*names, arms[0], source, "<u>ward", "<!-- &amp; \\u202e\\x00", *inputs[source].values()):
        assert text in page.text
    assert not {"script", "img", "link", "iframe", "object", "image", "use", "u"} & set(page.tags)
    assert not [name for name, _ in page.attributes if name.startswith(("on", "src", "xlink"))]
    assert all(value.startswith("#") for name, value in page.attributes if name == "href")
    assert not re.search(r"url\(|@import", page.html)
    assert not caplog.records
    assert not [each for each in recwarn if "Glyph" in str(each.message)]


def test_ticks_are_those_that_matplotlib_would_choose():
    rng = np.random.default_rng(0)
    for low, span in zip(
        rng.normal(size=300) * 10.0 ** rng.integers(-3, 6, 300), rng.lognormal(0, 3, 300), strict=True
    ):
        expected = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(low, low + span)
        assert Axis.around([low, low + span], 0, 1).ticks == pytest.approx(expected, abs=1e-6 * span, rel=0)


def test_the_same_page_comes_from_a_zip_with_no_home(tmp_path):
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for path in (ROOT / "coda_spark").rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(ROOT))
    (tmp_path / "result.json").write_text(json.dumps(usual()))
    script = (
        "import json, sys; from coda_spark.results.report import page; assert 'package.zip' in page.__file__;"
        "from coda_spark.schemas.result import FitResult;"
        "assert not {'matplotlib', 'jinja2'} & set(sys.modules);"
        "sys.stdout.buffer.write(page.render(FitResult(**json.load(open('result.json')))).encode());"
        "assert 'matplotlib' not in sys.modules"
    )
    home = tmp_path / "result.json" / "home"  # below a file, so not even root can make it
    environment = {"HOME": str(home), "PYTHONPATH": "package.zip", "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode() == render(usual())


def test_a_rule_of_one_arm_is_not_compared_with_itself():
    primary = clinic(300)
    primary["score"] = primary["urine"] + 5.0 * (primary.drug == "saline")
    page = Page(stored(coda(depth=1).fit(primary)))
    assert "the rule gives everyone 'saline'." in page["values"]
    assert "Gain over albumin for all" in page["summary"]
    assert "saline is estimated to do better than albumin." in page["summary"]
    assert "saline for all" not in page["summary"] + page["values"]
