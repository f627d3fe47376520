"""Auxiliary sources: what each gives to the rule and to its value.

Start at auxiliary.py, which has the interface and the kind whose rows are at hand. The kind that keeps its rows is in
federation/remote_source.py. borrowing.py has the steps of a fit that take all sources together,
with_outcome.py scores those that have the outcome, and calibrator.py values a rule with their help.
"""
