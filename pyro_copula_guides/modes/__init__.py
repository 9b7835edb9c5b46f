"""Search a posterior for its modes, and say if draws miss one. Begin at ``search.py``."""
