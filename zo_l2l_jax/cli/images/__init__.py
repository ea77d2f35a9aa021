"""A folder of pictures or an .npz file, as the inputs of the command."""
