"""Attacks beside their peers."""
