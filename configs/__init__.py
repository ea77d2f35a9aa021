"""Configs. Each file has `get_config(variant)`; load one as `--config=name[:variant]`."""
