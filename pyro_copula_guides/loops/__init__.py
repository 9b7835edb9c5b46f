"""What happens to a guide under a user's own optimiser. Begin at ``training.py``."""
