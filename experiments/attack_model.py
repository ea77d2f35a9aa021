"""Another name for `zo-l2l attack --model=...`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("zo_l2l_jax.cli.attack", run_name="__main__", alter_sys=True)
