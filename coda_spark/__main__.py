from coda_spark.cli import main

raise SystemExit(main())
