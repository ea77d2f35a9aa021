"""The paper's figures beyond the plain comparison. Each module has `run(config, workdir)`."""
