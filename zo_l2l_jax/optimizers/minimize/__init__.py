"""Optimizers that are told the values of a function."""
