"""Run a model at many draws of a guide: what ``fit``, ``diagnose`` and ``to_arviz`` share."""
