"""Samplers, update rules and their compositions. Nothing here knows a task."""
