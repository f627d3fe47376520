"""A Bayesian model of the conditional average treatment effect, on arrays.

Read residualised.py for what it is fitted to, and then regression.py. What the auxiliary sources add is in
auxiliary_models.py, outcome_models.py and borrowing.py.
"""
