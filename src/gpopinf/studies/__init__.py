"""Parameter studies, `gpopinf fit --parameters`: a calibrated mixture over the parameters. Start at `fit.py`."""
