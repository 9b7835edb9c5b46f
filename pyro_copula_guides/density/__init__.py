"""A model's log joint density at many draws at once, checked against plain Pyro."""
