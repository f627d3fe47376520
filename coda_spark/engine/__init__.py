"""Engines map a function over the batches of a table and merge what it returns. Also reading and writing."""
