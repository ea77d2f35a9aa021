"""Minimizers beside their peers."""
