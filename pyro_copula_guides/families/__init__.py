"""From a guide's tensors to its distribution, with no Pyro state and no optimiser."""
