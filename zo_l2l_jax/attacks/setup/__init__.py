"""The first stage: reads the arguments, meets the model, and finds each input's class."""
