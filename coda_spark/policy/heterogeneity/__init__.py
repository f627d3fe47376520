"""Whether the effect varies, with which covariates, and what ranking patients by it gains. Start at analysis.py."""
