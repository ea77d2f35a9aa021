"""Image classifiers of transformers and timm, by their name on the Hugging Face Hub or a folder."""

from zo_l2l_jax.models.hub.loader import is_hub_name, load_hub_model

__all__ = ["is_hub_name", "load_hub_model"]
