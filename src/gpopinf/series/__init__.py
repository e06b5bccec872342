"""The default `gpopinf fit`: a calibrated mixture of reduced models that forecast in time. Start at `fit.py`."""
