"""The passes of a fit: scoring, valuing a rule, searching for one, and saying what to worry about."""
