"""What a run tells its user: a summary in the shell, a page, a plot and tables."""
