"""The losses on which the attackers' networks are trained."""
