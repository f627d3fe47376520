"""Each patient's effect with its posterior spread, as a model that holds no patient's value.

The model that the rule is searched on keeps only what the odds favour, and so is too sure of itself. This one is a
*background* of many small terms, and an unknown number of large ones, and it averages over all that is in doubt.

Read fitting.py, which names the other files. What a fit keeps is in surface.py.
"""
