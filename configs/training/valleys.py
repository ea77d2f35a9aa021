"""Meta-training of the quadratic optimizer's choice among valleys: `experiments.train_valleys`."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The run that added the second network to `pretrained("quadratic")`."""
    config = ConfigDict()
    config.seed = 0
    config.descent = "quadratic"  # The weights whose first network is kept as it is.
    config.num_rounds = 150
    # One problem of each of these dimensions makes a round.
    config.dimensions = (2, 2, 2, 2, 2, 2, 5, 5, 5, 5)
    config.budget_factors = (15, 50)  # The range of evaluations for each variable and one more.

    config.num_pairs = 2  # Mirrored perturbations of the weights, on each problem.
    config.sigma = 0.4
    config.learning_rate = 0.05
    config.weight_decay = 0.05

    config.validation_rounds = 30
    config.validate_every = 50
    return config
