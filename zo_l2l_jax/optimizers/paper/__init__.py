"""The paper's optimizers: each is a sampler joined to an update rule."""
