"""The learned attacker, which seeks the least distortion from class scores."""
