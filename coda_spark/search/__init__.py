"""The search for a rule: rewards in, rule out. It knows nothing of causal inference.

Start at rows.py and deeper.py for the exact search, and at categories.py for splits into sets of levels.
"""
