"""Exact search for policy trees: rewards in, tree out. It knows nothing of causal inference. Start at rows.py."""
