"""Tasks that really stall."""

import os
import time


def held_until(spark, gate, tasks=1):
    """A row for each task. Its Python worker answers nothing until the file `gate` exists, and fails in the end."""
    path = str(gate)

    def wait(batches):
        deadline = time.monotonic() + 90
        while not os.path.exists(path):
            assert time.monotonic() < deadline, "The gate was never opened"
            time.sleep(0.02)
        yield from batches

    return spark.range(tasks, numPartitions=tasks).mapInArrow(wait, "id long")
