"""The passes of a fit, in the order of the paper's steps. Start at steps.py."""
