"""What is kept of evaluations: in the run, in the result and on disk."""
