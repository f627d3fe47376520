"""From a user's tables to checked, encoded samples. Start at survey.py."""
