"""spark-submit jobs/apply.py RULE.json INPUT --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["apply", *sys.argv[1:]]))
