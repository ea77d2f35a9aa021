"""Meta-training: fitting the weights of a learned optimizer."""
