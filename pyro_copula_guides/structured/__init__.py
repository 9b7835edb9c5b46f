"""``AutoStructuredCopula``, whose latents follow each other. Begin at ``guide.py``."""
