"""`zo-l2l` in a checkout that is not installed: `python -m experiments.cli PROGRAM`."""

from zo_l2l_jax.cli.main import main

if __name__ == "__main__":
    main(str(__package__))
