"""The default attacker for a given radius, which shares its queries among several kinds of moves.

Its constants were tuned together, by simultaneous perturbation, on validation images of the two
defended validation victims and the undefended CIFAR-10 victim.
"""
