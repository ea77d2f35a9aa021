"""Runs whose objective is called from Python."""
