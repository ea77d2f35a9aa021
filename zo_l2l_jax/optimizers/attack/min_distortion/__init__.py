"""The attacker that seeks the least distortion from class scores."""
