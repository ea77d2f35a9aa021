"""Long and parallel runs: wall time, known points, kills and resuming."""
