"""Meta-training of the general optimizer: `experiments.train_general`."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The run that made `pretrained("general")`."""
    config = ConfigDict()
    config.seed = 0
    config.num_rounds = 1900
    # One problem of each of these dimensions makes a round.
    config.dimensions = (3, 12, 40, 40, 128, 128, 128, 128, 256, 256, 256, 512)
    # Evaluations a problem, drawn log-uniformly. A few runs are five times as long.
    config.min_budget = 1000
    config.max_budget = 7000
    config.long_run_share = 0.03

    config.num_pairs = 8  # Mirrored perturbations of the weights, on each problem.
    config.sigma = 0.07
    config.learning_rate = 0.012
    config.weight_decay = 0.03

    config.validation_rounds = 30
    config.validate_every = 190
    return config
