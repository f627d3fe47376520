"""Each patient's effect in service: model.py has the model, stored.py its file, and frames.py applies it to rows."""
