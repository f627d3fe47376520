"""Files, catalog tables and databases as tables, by the same rules on either engine. Start at spark_reader.py."""
