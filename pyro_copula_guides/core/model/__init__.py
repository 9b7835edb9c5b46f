"""What a model's latent sites are, and how they lie in one unconstrained vector."""
