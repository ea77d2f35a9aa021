"""The domains of images and tables, on which the models and the attacks both stand."""
