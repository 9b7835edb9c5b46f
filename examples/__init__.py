"""Data, models and scripts shared by the tutorials, benchmarks and tests. Not installed."""
