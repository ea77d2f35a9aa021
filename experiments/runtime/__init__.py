"""What every program shares: flags, configs, the output folder and the training loop."""
