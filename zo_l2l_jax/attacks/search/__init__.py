"""The second stage: an optimizer looks for candidates that fool the model."""
