"""Fitting a model to data: `least_squares`, and the uncertainty of what it finds."""
