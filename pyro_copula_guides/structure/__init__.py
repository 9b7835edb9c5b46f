"""Find which of a model's latents depend on which, and an order in which to draw them."""
