"""The method of Smith, Loaiza-Maya and Nott (2020), and its two guides.

It imports only torch, Pyro and ``util``, so it can be read alone. In the order of reading:

- ``transforms`` bends one margin.
- ``distributions`` puts such margins over a correlated base, which gives the copula.
- ``model`` lays a model's latent sites out as one unconstrained vector.
- ``guides`` joins the two as a Pyro autoguide. Begin at ``guides/flat.py`` for the short way in.
"""
