"""Families of problems to minimize."""
