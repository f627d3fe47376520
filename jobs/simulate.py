"""spark-submit jobs/simulate.py --preset paper"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["simulate", *sys.argv[1:]]))
