import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.results.report.fits import LONG, crowded, deep, effects_record, usual
from tests.results.report.pages import render
from tests.samples import DATA

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def chromium(folder, page, *flags):
    (folder / "page.html").write_text(page, encoding="utf-8")
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    profile = f"--user-data-dir={folder / 'profile'}"
    command = ["chromium", *FLAGS, *sandbox, profile, *flags, (folder / "page.html").as_uri()]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8", timeout=120).stdout


@pytest.mark.slow
def test_no_text_overflows_or_overlaps_wide_or_narrow(tmp_path):
    """Frames set the widths, because a headless window is never as narrow as a phone."""
    linear = json.loads((DATA / "format-1-linear/result.json").read_text())
    busy = crowded() | effects_record(len(crowded()["leaves"]), LONG)
    results = {"usual": usual(), "crowded": busy, "deep": deep(), "linear": linear}
    pages = {name: html.escape(render(result)) for name, result in results.items()}
    frames = "".join(
        f'<iframe name="{name} {width}" width="{width}" srcdoc="{page}"></iframe>'
        for name, page in pages.items()
        for width in (375, 820, 1280)
    )
    script = Path(__file__).with_name("layout.js").read_text()
    page = f'<!DOCTYPE html><meta charset="utf-8"><script>{script}</script><body>{frames}</body>'
    dumped = chromium(tmp_path, page, "--hide-scrollbars", "--dump-dom")
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dumped, re.S)[1]))
    assert len(found) == 12
    assert all(each["lines"] > 100 and name.endswith(f" {each['width']}") for name, each in found.items())
    assert {name: each["faults"] for name, each in found.items() if each["faults"]} == {}


@pytest.mark.slow
def test_it_prints_on_a_few_pages(tmp_path):
    chromium(tmp_path, render(crowded()), "--no-pdf-header-footer", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    printed = (tmp_path / "report.pdf").read_bytes()
    assert printed.startswith(b"%PDF")
    assert 4 <= len(re.findall(rb"/Type /Page\b", printed)) <= 25
