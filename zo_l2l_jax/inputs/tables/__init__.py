"""Tables under attack: their columns as numbers in [0, 1], and the way back. Needs pandas."""
