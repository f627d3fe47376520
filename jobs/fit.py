"""spark-submit jobs/fit.py JOB.toml --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
