"""The configs of the paper's figures."""
