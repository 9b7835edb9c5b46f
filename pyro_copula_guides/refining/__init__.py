"""``refine``, and the rounds of Markov chains that ``infer`` shares. Begin at ``refine.py``."""
