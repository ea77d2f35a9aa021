"""The quadratic optimizer, for functions of up to a few dozen variables."""
