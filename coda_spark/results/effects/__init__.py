"""Each patient's effect in service: stored.py has the saved model, and frames.py applies it to new rows."""
