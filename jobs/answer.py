"""spark-submit jobs/answer.py SITE.toml FOLDER"""

import sys

from coda_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["answer", *sys.argv[1:]]))
