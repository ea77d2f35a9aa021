"""The configs that made the shipped weights."""
