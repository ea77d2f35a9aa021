"""The user's models, whatever they are written in."""
