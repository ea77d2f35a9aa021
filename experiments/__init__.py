"""The programs: attacks, training, tuning and the figures of the paper."""
