"""Treatment rules as data: prediction, SQL, JSON and text. Start at rule.py."""
