"""The deblurring model: a known blur and weight, posed as a problem for `tvrestore.optim`."""
