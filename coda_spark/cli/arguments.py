"""The coda-spark command: parse the arguments, call the library, print."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from coda_spark.cli.running import run
from coda_spark.errors import InputError
from coda_spark.io.readers.formats import FORMATS
from coda_spark.simulation.sizes import PAPER_PATIENTS, SCENARIO_NUMBERS
from coda_spark.version import VERSION


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code."""
    parsed = _parser().parse_args(arguments)
    return run(lambda: _COMMANDS[parsed.command](parsed), verbose=parsed.verbose)


# Each command imports its code as it runs, after it has read the user's file. So help and mistakes come at once.


def _demo(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.demo import demo, demo_network

    if parsed.sites is not None:
        return demo_network(parsed.out, parsed.patients, parsed.sites, parsed.master)
    return demo(parsed.out, parsed.patients, parsed.master)


def _cohort(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.addresses import job_at
    from coda_spark.cli.cohort import cohort, read_cohort_file

    with job_at(parsed.job, parsed.master) as file:
        return cohort(read_cohort_file(file, parsed.set, parsed.sources), parsed.out, parsed.master)


def _sepsis(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.sepsis import sepsis

    flags = ("out", "primary", "auxiliary", "subsample", "preset", "master")
    return sepsis(Path(parsed.job), parsed.set, **{name: getattr(parsed, name) for name in flags})


def _job_command(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.addresses import job_at
    from coda_spark.cli.job import is_site_file, read_job, read_site_file

    with job_at(parsed.job, parsed.master) as file:
        if parsed.command == "check" and isinstance(file, Path) and is_site_file(file):
            from coda_spark.cli.answer import check_site, check_site_against

            site = read_site_file(file, parsed.set)
            if parsed.folder:
                return check_site_against(site, parsed.folder, parsed.master)
            return check_site(site, parsed.master)
        if parsed.command == "check" and parsed.folder:
            raise InputError(f"{parsed.job} is no site's file, so it takes no folder of requests. Leave that out.")
        job = read_job(file, parsed.set)
        if parsed.command == "check":
            from coda_spark.cli.check import check

            return check(job, parsed.master)
        from coda_spark.cli.fit import evaluate, fit

        job = job.with_rival(parsed.against)
        if parsed.command == "fit":
            return fit(job, parsed.out, parsed.master)
        return evaluate(job.with_rule(parsed.rule, parsed.sql), parsed.out, parsed.master)


def _answer(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.job import read_site_file

    site = read_site_file(Path(parsed.job), parsed.set)
    from coda_spark.cli.answer import answer

    return answer(site, parsed.folder, parsed.master)


def _apply(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.job import input_spec

    spec = input_spec(parsed.input, parsed.format, parsed.set)
    from coda_spark.cli.apply import apply

    options = {name: getattr(parsed, name) for name in ("strict", "force", "explain", "effects", "arm", "versus")}
    out = parsed.out if parsed.table is None else parsed.table
    return apply(parsed.rule, spec, out, parsed.master, to_table=parsed.table is not None, **options)


def _sql(parsed: argparse.Namespace) -> object:
    from coda_spark.rules.stored import read_rule

    return read_rule(parsed.rule).to_sql(parsed.dialect)


def _simulate(parsed: argparse.Namespace) -> object:
    from coda_spark.cli.simulate import simulate

    return simulate(**{name: value for name, value in vars(parsed).items() if name not in ("command", "verbose")})


_COMMANDS = {"demo": _demo, "cohort": _cohort, "sepsis": _sepsis, "apply": _apply, "simulate": _simulate}
_COMMANDS |= dict.fromkeys(("check", "fit", "evaluate"), _job_command) | {"answer": _answer, "sql": _sql}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="coda-spark", description="Learn readable treatment rules from health records.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, does: str, *, job: str | None, out: str | None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        if job:
            sub.add_argument("job", metavar=f"{job}.toml", help="settings and sources")
            sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a dotted key")
        if out:
            sub.add_argument("--out", required=True, metavar="DIR", help=out)
        sub.add_argument("--master", help="Spark master, or sc://HOST (default: spark-submit's; else this machine)")
        sub.add_argument("--verbose", action="store_true", help="show Spark's logs and errors, which may quote rows")
        return sub

    sub = command("demo", "run the whole pipeline on generated tables", job=None, out="folder for them and the results")
    sizes = "in the two cohorts (default: the paper's, {} {})".format(*PAPER_PATIENTS)
    sub.add_argument("--patients", nargs=2, type=int, default=PAPER_PATIENTS, metavar="N", help=sizes)
    sub.add_argument(
        "--sites", type=int, nargs="?", const=4, metavar="N", help="play N sites that keep their rows (4 if left out)"
    )
    sub = command(
        "cohort", "turn raw health records into a study's cohorts", job="STUDY", out="folder for a table a source"
    )
    sub.add_argument("--sources", nargs="+", metavar="NAME", help="build only these (default: all in the file)")
    _sepsis_flags(command("sepsis", "run the paper's sepsis analysis", job="COHORT", out="folder for the results"))
    sub = command("check", "read and validate a job or a site's file, and describe its sources", job="JOB", out=None)
    sub.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="for a site: requests to check it against")
    sub = command("fit", "learn a rule and estimate its value", job="JOB", out="folder for the result and its report")
    evaluating = command("evaluate", "estimate the value of a given rule", job="JOB", out="folder for the result")
    for each in (sub, evaluating):
        each.add_argument("--against", metavar="RULE", help="a rule.json, or a guideline in SQL, to compare with")
    given = evaluating.add_mutually_exclusive_group(required=True)
    given.add_argument("--rule", metavar="FILE", help="a rule.json")
    given.add_argument("--sql", metavar="EXPR", help="a Spark SQL expression on the covariates that gives an arm")
    sub = command("answer", "answer a lead's requests, from rows that stay here", job="SITE", out=None)
    sub.add_argument("folder", type=Path, metavar="FOLDER", help="holds the requests, and gets the replies")
    applying = command("apply", "add a rule's recommendations to a table", job=None, out=None)
    applying.add_argument("rule", metavar="RULE.json", help="written by fit")
    applying.add_argument("input", metavar="INPUT", help="a file, folder, pattern, catalog table or JDBC url")
    target = applying.add_mutually_exclusive_group(required=True)
    target.add_argument("--out", metavar="PATH", help="Parquet folder or .csv file to write")
    target.add_argument("--table", metavar="NAME", help="catalog table to write")
    applying.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a source's key, for INPUT")
    applying.add_argument("--format", choices=(*FORMATS, "table"), help="what INPUT is (default: by its name)")
    checking = applying.add_mutually_exclusive_group()
    checking.add_argument("--strict", action="store_true", help="write nothing if the check of INPUT even warns")
    checking.add_argument("--force", action="store_true", help="advise every row, although INPUT fails the check")
    applying.add_argument("--explain", action="store_true", help="add each row's leaf, reason and rule's fingerprint")
    applying.add_argument("--effects", action="store_true", help="add each patient's effect: estimate, low and high")
    applying.add_argument("--arm", metavar="LABEL", help="the effect is of this arm (default: the second of two)")
    applying.add_argument("--versus", metavar="LABEL", help="against this one (default: the other of two)")
    does = "print a rule as one SQL expression"
    sub = commands.add_parser("sql", help=does, description=does, allow_abbrev=False)
    sub.add_argument("rule", type=Path, metavar="RULE.json", help="written by fit")
    dialects = "spark (default), postgres, mysql, tsql, oracle, snowflake, bigquery or duckdb"
    sub.add_argument("--dialect", metavar="NAME", help=dialects)
    sub.set_defaults(verbose=False)
    _simulation_flags(command("simulate", "run the paper's simulation studies", job=None, out=None))
    return parser


def _sepsis_flags(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--primary", default="mimic3", metavar="NAME", help="a source of the file (default: mimic3)")
    sub.add_argument("--auxiliary", default="eicu", metavar="NAME", help="another (default: eicu)")
    sub.add_argument("--subsample", type=int, default=5000, metavar="N", help="primary patients (default: 5000)")
    sub.add_argument("--preset", choices=["paper"], help="the published method (default: the default settings)")


def _simulation_flags(sub: argparse.ArgumentParser) -> None:
    kinds = ["like", "unlike"]
    sub.add_argument("--scenarios", nargs="+", type=int, choices=SCENARIO_NUMBERS, default=SCENARIO_NUMBERS)
    sub.add_argument("--covariates", nargs="+", choices=kinds, default=kinds, help='like: method "ho"; unlike: "he"')
    sub.add_argument("--primary-rows", nargs="+", type=int, default=[500, 1000], metavar="N", help="default: 500 1000")
    sub.add_argument("--preset", choices=["paper"], help="the published method (default: the default settings)")
    sub.add_argument("--replications", type=int, default=500, metavar="N", help="default: 500")
    sub.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    sub.add_argument("--partitions", type=int, metavar="N", help="Spark tasks; no figure depends on it")
    sub.add_argument("--out", metavar="DIR", help="folder for simulation.json")
