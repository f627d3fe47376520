"""spark-submit jobs/cohort.py COHORT.toml --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["cohort", *sys.argv[1:]]))
