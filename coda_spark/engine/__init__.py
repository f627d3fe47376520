"""Engines keep the batches of a table, map a function over them, and merge. Start at interface.py."""
