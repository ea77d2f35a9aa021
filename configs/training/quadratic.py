"""Meta-training of the quadratic optimizer: `experiments.train_quadratic`."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The run that made `pretrained("quadratic")`."""
    config = ConfigDict()
    config.seed = 0
    config.num_rounds = 450
    # One problem of each of these dimensions makes a round.
    config.dimensions = (2, 2, 2, 4, 4, 4, 4, 8)
    config.budget_factor = 25  # A run has this many evaluations for each variable, and one more.

    config.num_pairs = 4  # Mirrored perturbations of the weights, on each problem.
    config.sigma = 0.25
    config.learning_rate = 0.03
    config.weight_decay = 0.05

    config.validation_rounds = 25
    config.validate_every = 75
    return config
