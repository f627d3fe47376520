"""spark-submit jobs/evaluate.py JOB.toml --rule RULE.json --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
