"""Shipped weights, their format and their loader."""
