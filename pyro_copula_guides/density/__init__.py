"""A model's log density at many draws at once. Begin at ``target.py``."""
