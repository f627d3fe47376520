"""Who responds to treatment, and the search for the rule that serves them best.

Start at learning.py, and then read learners/base.py. The kinds of rule are in learners/. The searches that they call
are in trees/, caps/ and linear/, and the model of the treatment effect is in effects/.

half_searches.py repeats the search on halves of the patients, from which optimism.py corrects the rule's value.
"""
