"""spark-submit jobs/check.py JOB.toml"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
