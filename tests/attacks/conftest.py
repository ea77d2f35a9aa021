import jax
import pytest


@pytest.fixture(autouse=True, scope="package")
def quick_compilation():
    """These attacks are tiny, so nearly all of their time would go to the compiler."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
