"""The trimmer: an attack by labels on feature vectors, which copes with trees."""
