"""The attack by labels on feature vectors, which copes with trees."""
