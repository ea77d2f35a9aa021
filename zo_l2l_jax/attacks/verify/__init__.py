"""The last stage, and the only one that decides "fooled" and "robust"."""
