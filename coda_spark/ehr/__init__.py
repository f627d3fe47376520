"""Raw health records to one cohort table for each source. Start at cohort.py."""
