"""The learned attacker for a given radius, which paints textures over windows of a picture."""
