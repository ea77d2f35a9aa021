"""The general optimizer, for functions of many variables."""
