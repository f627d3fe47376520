import operator

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from threadpoolctl import threadpool_info, threadpool_limits

from coda_spark import InputError
from coda_spark.engine import in_process, interface, packing, spark_batches
from coda_spark.engine.in_process import LocalTable
from coda_spark.engine.java import java_problem
from coda_spark.engine.spark_table import SparkTable
from coda_spark.threads import thread_count
from tests.samples import assert_same_fit, assert_same_value, best_rule, coda, draw, warned


@pytest.fixture
def as_on_a_cluster(monkeypatch):
    """Batches and summaries pass through the JVM, and not through files."""
    monkeypatch.setattr(packing, "_is_suitable", lambda spark: False)


def awkward(frame, start):
    rng, rows = np.random.default_rng(start), len(frame)
    return frame.assign(
        x1=frame.x1.mask(rng.random(rows) < 0.1),
        m=frame.m.mask(rng.random(rows) < 0.1),
        a=frame.a.map({0: "it's", 1: "<script>"}).mask(rng.random(rows) < 0.02, None),
        flag=pd.Series(rng.random(rows) < 0.5, dtype=object).mask(rng.random(rows) < 0.1, None),
        who=2**60 + start + rng.integers(0, rows // 2, rows),
        **{"ward `no.` 1": rng.choice(np.array(["a", "b", "c", None]), rows)},
    )


@pytest.mark.usefixtures("as_on_a_cluster")
def test_awkward_columns_and_repeated_patients_fit_alike_on_both_engines(spark):
    primary, auxiliary = (awkward(frame, start) for frame, start in zip(draw(), (0, 140), strict=True))
    estimator = coda(covariates=["x1", "x2", "flag", "ward `no.` 1"], id="who", method="ho", max_iterations=2)
    tables = [spark.createDataFrame(frame).repartition(3) for frame in (primary, auxiliary)]
    local, distributed = estimator.fit(primary, auxiliary), estimator.fit(*tables)
    assert_same_fit(local, distributed)
    assert local.warnings == distributed.warnings
    assert local._json()["counts"] == distributed._json()["counts"]
    for part in ("sources", "overlap", "leaves"):
        ours, theirs = (pd.json_normalize(model._json()[part]) for model in (local, distributed))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
    recommended = distributed.transform(tables[0]).toPandas()
    assert list(recommended) == [*primary, "recommended"]
    assert (recommended.recommended == local.rule.predict(recommended)).all()


@pytest.mark.parametrize("rewards", ["effects", "scores"])
def test_histograms_and_tied_rows_fit_alike_on_both_engines_and_leave_nothing_cached(spark, rewards):
    frames = [frame.round(0) for frame in draw(rows=(1500, 2500))]
    estimator = coda(row_limit=600, max_iterations=2, rewards=rewards, resamples=4)
    spark.catalog.clearCache()
    distributed = estimator.fit(*(spark.createDataFrame(frame).repartition(5, "a") for frame in frames))
    assert distributed._json()["search"]["binned"] == (rewards == "scores")
    assert_same_fit(estimator.fit(*frames), distributed)
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()


def test_a_function_is_evaluated_alike_on_both_engines(spark):
    primary, _ = draw()
    distributed = coda().evaluate(lambda x: x.x1 * x.x2 > 0, spark.createDataFrame(primary))
    assert_same_value(distributed.value, coda().evaluate(best_rule, primary).value)


def test_a_pandas_primary_can_borrow_from_a_spark_source(spark):
    primary, auxiliary = (frame.assign(who=frame.index + start) for frame, start in zip(draw(), (0, 300), strict=True))
    auxiliary = pd.concat([auxiliary, primary[:30][auxiliary.columns]], ignore_index=True)
    mixed = coda(id="who").evaluate(best_rule, primary, spark.createDataFrame(auxiliary))
    assert_same_value(mixed.value, coda(id="who").evaluate(best_rule, primary, auxiliary).value)
    assert warned(mixed, "30 rows are left out because primary has the same patients")


def test_a_patient_is_never_split_between_batches(spark):
    frame = pd.DataFrame({"key": np.random.default_rng(0).integers(0, 50, 3 * interface.batch_rows(1))})
    for each in (LocalTable(frame), SparkTable(spark.createDataFrame(frame))):
        rows, _ = each.keep(len, operator.add)
        grouped = rows.by_key([])
        batches = grouped.reduce(lambda batch: [(len(batch), batch.key.nunique())], operator.add)
        assert len(batches) > 1
        assert np.sum(batches, axis=0).tolist() == [len(frame), rows.count_keys()] == [len(frame), 50]
        rows.release()
        grouped.release()


@pytest.mark.parametrize("patient", [None, "who"])
def test_a_fit_reads_a_source_once(spark, patient):
    frame, reads = draw(rows=(900, 0))[0].assign(who=lambda rows: rows.index // 2), spark.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            reads.add(len(batch))
            yield batch

    source = spark.createDataFrame(frame)
    estimator = coda(row_limit=400, id=patient)
    assert_same_fit(estimator.fit(source.mapInPandas(counted, source.schema)), estimator.fit(frame))
    assert reads.value == len(frame)


@pytest.mark.parametrize(
    "layout",
    [lambda rows: rows.coalesce(1), lambda rows: rows.repartition(40, F.lit(0)), lambda rows: rows.repartition(40)],
    ids=["one partition", "empty partitions", "small partitions"],
)
@pytest.mark.parametrize("in_files", [True, False])
@pytest.mark.slow
def test_uneven_partitions_are_evened_out_and_no_row_is_lost(spark, layout, in_files, monkeypatch):
    monkeypatch.setattr(packing, "_is_suitable", lambda spark: in_files)
    monkeypatch.setattr(spark_batches, "_PARTITION_ROWS", 70_000)
    rows, count = SparkTable(layout(spark.range(400_000).toDF("key"))).keep(len, operator.add)
    runs = rows.fold(lambda batches: [pd.concat(batches).key.to_numpy()], operator.add)
    rows.release()
    assert count == 400_000
    assert 3 <= len(runs) <= 6
    assert (np.sort(np.concatenate(runs)) == np.arange(count)).all()


@pytest.mark.parametrize(
    ("kind", "next_pass"),
    [("string", lambda rows: rows.reduce(len, operator.add)), ("double", lambda rows: rows.by_key(["x"]))],
)
def test_rows_that_change_when_a_cache_is_lost_are_refused(spark, kind, next_pass):
    def shuffled(batches):
        return (batch.assign(x=np.random.default_rng().permutation(batch.key)) for batch in batches)

    frame = spark.range(100).toDF("key").mapInPandas(shuffled, "key long, x long")
    rows, _ = SparkTable(frame.withColumn("x", F.col("x").cast(kind))).keep(len, operator.add)
    assert rows.reduce(len, operator.add) == 100
    for cached in spark.sparkContext._jsc.getPersistentRDDs().values():
        cached.unpersist(True)
    with pytest.raises(InputError, match="rows were not the same"):
        next_pass(rows)
    rows.release()


def test_a_task_uses_one_thread(spark):
    def threads(_):
        return max(thread_count(), *(pool["num_threads"] for pool in threadpool_info()))

    def unlimit(batches):
        threadpool_limits(2)
        return batches

    spark.range(4, numPartitions=4).mapInPandas(unlimit, "id long").collect()  # Spark reuses its workers
    rows, most = SparkTable(spark.range(4)).keep(threads, max)
    assert most == rows.reduce(threads, max) == 1
    rows.release()


def test_batch_size_changes_nothing(monkeypatch):
    frames = draw(rows=(2500, 1200))
    whole = coda().fit(*frames)
    monkeypatch.setattr(interface, "_BATCH_CELLS", 1)
    assert_same_fit(coda().fit(*frames), whole)


@pytest.mark.parametrize(
    ("banner", "problem"),
    [(None, "found none"), ("1.8.0_292", "found Java 8"), ("11.0.2", "found Java 11"), ("21", None)],
)
def test_a_missing_or_old_java_gets_one_line(banner, problem, tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    if banner:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{banner}\"' >&2\n")
        (tmp_path / "bin/java").chmod(0o755)
    said = java_problem()
    assert said is None if problem is None else problem in said and "install" in said and "\n" not in said


def test_a_table_too_large_to_keep_encoded_gives_the_same_fit(monkeypatch):
    estimator, frames = coda(row_limit=200, resamples=0), draw()
    kept = estimator.fit(*frames)
    monkeypatch.setattr(in_process, "_MOST_CELLS", 0)
    assert_same_fit(estimator.fit(*frames), kept)
