"""`gpopinf estimate`: the parameters of a user's own differential equations. Start at `fit.py`."""
