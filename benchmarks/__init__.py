"""Scripts that produce the figures in docs/. Run one with ``python -m benchmarks.NAME``."""

import torch

torch.set_num_threads(1)  # timings then mean the same on any number of cores
