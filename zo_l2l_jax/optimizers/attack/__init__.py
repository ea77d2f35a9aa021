"""Optimizers that are told how a classifier answered."""
