"""The command by which a site answers a lead's requests."""

import re
from pathlib import Path

from coda_spark.cells import NUMBER
from coda_spark.commands.engines import opened
from coda_spark.commands.job import SiteFile
from coda_spark.commands.sources import open_auxiliary
from coda_spark.federation.site import Answered, Desk
from coda_spark.federation.study import Study
from coda_spark.readers.columns import Wanted


def answer(site: SiteFile, folder: Path, master: str | None) -> Answered:
    desk = Desk.at(folder, site.min_count, site.id, site.record)
    if desk.study is None:
        return Answered([], [])
    wanted = _wanted(desk.study, site.id or desk.study.id)
    with opened([site.source], master, lambda reader, _: open_auxiliary(reader, site.source, wanted)) as run:
        return desk.answer(run.content)


def _wanted(study: Study, id_column: str | None) -> Wanted:
    ids = [] if id_column is None else [id_column]
    measured = [*study.names, *study.intermediates]
    text = [covariate.name for covariate in study.covariates if covariate.kind == "text"]
    numbers = [name for name in measured if name not in text]
    coded = [study.treatment] if all(re.match(NUMBER, arm) for arm in study.arms) else []
    return Wanted([*measured, study.treatment, *ids], numbers, text, ids, others=False, coded=coded, optional=measured)
