"""spark-submit jobs/sepsis.py COHORT.toml --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["sepsis", *sys.argv[1:]]))
