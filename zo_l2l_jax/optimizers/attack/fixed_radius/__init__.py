"""The attacker for a given radius: a random search that lays textures over windows of an image.

Its constants were tuned on ResNet-18 and eight validation photographs, and those for L1 on a small
CIFAR-10 classifier and training images.
"""
