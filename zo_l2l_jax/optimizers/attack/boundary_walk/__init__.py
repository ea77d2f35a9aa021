"""The attack on images that is told only whether each query fooled the model.

Its constants were tuned on 40 images each of MNIST and CIFAR-10, against the shipped victims.
"""
