"""The walker: an attack on images that is told only whether each query fooled the model."""
