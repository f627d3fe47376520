"""spark-submit jobs/demo.py --out DIR"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["demo", *sys.argv[1:]]))
