"""Refits the numbers by which the estimator chooses among kernels. See `fit_selection.py`."""
