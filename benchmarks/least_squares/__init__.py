"""`zo.least_squares` beside its peers."""
