"""Generated data with a known best rule. Start at scenarios.py, or at raw_tables.py for health records."""
