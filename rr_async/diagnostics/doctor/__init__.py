"""The checks of `rr-async doctor`. `examination.py` has the steps in order."""
