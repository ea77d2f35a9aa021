"""A CSV file of rows, as the inputs of the command."""
