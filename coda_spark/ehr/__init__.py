"""Raw health records to one cohort table for each source."""
