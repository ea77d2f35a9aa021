"""Specializing a minimizer to a user's family of problems, from its values alone."""
