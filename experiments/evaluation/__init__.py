"""The one evaluation path: problems and optimizers from a config, runs, and their metrics."""
