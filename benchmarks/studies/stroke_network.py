"""The stroke trial with each country in its own folder, file and process, beside the same rows pooled.

The whole UK borrows intermediates under "he". Then 600 of its patients borrow the outcome under "effects".
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from federated import repeatable
from stroke_sites import COLUMNS, COVARIATES, INTERMEDIATES, TABLE, countries

from coda_spark import load

SITE = 'min_count = 11\nrecord = "answered"\n\n[source]\npath = "patients.csv"\n'


def command(folder, *arguments, code=0):
    done = subprocess.run([sys.executable, "-m", "coda_spark", *arguments], cwd=folder, capture_output=True, text=True)
    if done.returncode != code:
        sys.exit(done.stderr)


def main(folder):
    sites = countries()
    for name, patients in sites.items():
        (folder / name).mkdir()
        patients[[*COVARIATES, "RXASP", *INTERMEDIATES, "independent"]].to_csv(
            folder / name / "patients.csv", index=False
        )
        (folder / name / "site.toml").write_text(SITE)
        (folder / name / "sharing.toml").write_text(f"share_outcome = true\n{SITE}")
        repeatable(folder / name / "answered")
    sites.pop("UK").sample(600, random_state=0)[[*COVARIATES, "RXASP", "independent"]].to_csv(
        folder / "UK/600.csv", index=False
    )
    play(folder, "he", list(sites), {"intermediates": INTERMEDIATES}, "patients.csv", shares_outcome=False)
    play(folder, "effects", list(sites), {}, "600.csv", shares_outcome=True)
    largest = max(path.stat().st_size for path in folder.glob("exchange/*/*/reply-*.json"))
    print(f"The largest reply has {largest:,} bytes.")


def play(folder, method, sites, settings, primary, *, shares_outcome):
    job = [f"{key} = {json.dumps(value)}" for key, value in (COLUMNS | settings | {"method": method}).items()]
    job.append(f'[primary]\npath = "{primary}"')
    pooled = f'path = "../{{}}/patients.csv"\noutcome = {json.dumps(shares_outcome)}'
    for way, keys in (("federated", f'exchange = "../exchange/{method}/{{}}"'), ("pooled", pooled)):
        sections = [f"[auxiliary.{name}]\n{keys.format(name)}" for name in sites]
        (folder / f"UK/{method}-{way}.toml").write_text("\n".join([*job, *sections]))

    for _ in range(2):
        command(folder / "UK", "fit", f"{method}-federated.toml", "--out", f"{method}-federated", code=4)
        for name in sites:
            own = "sharing.toml" if shares_outcome else "site.toml"
            command(folder / name, "answer", own, f"../exchange/{method}/{name}")
    for run in (f"{method}-federated", f"{method}-pooled"):
        command(folder / "UK", "fit", f"{run}.toml", "--out", run)
        model = load(folder / "UK" / run)
        lenders = [name for name, source in model.sources.items() if source.used or source.has_outcome]
        print(run, model, f"Lend: {lenders}\n", sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(*sys.argv[1:] or [temporary])) if TABLE.exists() else print(
            "Skipped: docs/start/stroke.md says where to put the table."
        )
