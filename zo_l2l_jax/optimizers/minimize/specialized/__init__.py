"""A minimizer that has learned one family of problems: where to start, and which way to look."""
