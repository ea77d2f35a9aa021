"""The `zo-l2l` command, and its program for a user's own model."""
