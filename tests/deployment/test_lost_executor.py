import os
import signal

from coda_spark import load
from tests.deployment.running import COMMAND, await_stage, ended, members, started
from tests.jobs import AUXILIARY, PRIMARY, write_job
from tests.samples import assert_same_fit, coda

EXECUTOR = "CoarseGrainedExecutorBackend"


def test_executors_lost_with_their_cached_rows_change_nothing(tmp_path):
    write_job(tmp_path)
    (tmp_path / "primary").mkdir()
    for part in range(6):
        PRIMARY[part::6].to_parquet(tmp_path / f"primary/{part}.parquet")
    fit = ("fit", "job.toml", "--set", "primary.path=primary", "--set", "row_limit=200", "--out", "model")
    with started(*COMMAND, *fit, "--master", "local-cluster[2,1,2048]", folder=tmp_path) as process:
        for stage in ("training", "searching"):
            await_stage(process, stage)
            os.kill(min(members(process, EXECUTOR)), signal.SIGKILL)
        ended(process)
    assert_same_fit(load(tmp_path / "model"), coda(max_iterations=1, row_limit=200).fit(PRIMARY, AUXILIARY))
