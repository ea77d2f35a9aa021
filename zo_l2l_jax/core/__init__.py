"""What every optimizer and driver stands on: the contract, the step, the loops and the norms."""
