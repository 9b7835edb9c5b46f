"""The tuned numbers that several layers share, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """The numbers that several layers share."""

    #: The Python in a step takes about as long as handling this many numbers. So further draws and
    #: chains are nearly free until the model's tensors are this large.
    numbers_per_step: int = 2**17
    #: The most numbers that a summary keeps of its draws, which is 64 MB in float32.
    numbers_held: int = 2**24
    #: Up to this many latents, a dense matrix and Newton's method cost little.
    max_dense: int = 256
    #: Up to this many, a few Hessians can be afforded.
    max_hessian: int = 1024
    #: On a normal posterior, one step of Newton's method is exact.
    newton_steps: int = 12
    #: Enough points to show a population's centre and spread, its peaks, and its tails.
    few_points: int = 128
    some_points: int = 384
    many_points: int = 1024
    #: A wrong result may by chance be right at one point, but hardly at this many.
    test_points: int = 3
    #: Whatever is random, even a small minibatch, will not repeat in this many runs.
    reruns: int = 8
    #: Relative, for what float32 leaves of a sum or a rescaling.
    rounding: float = 1e-5
    #: A spread is kept above the first and a gradient below the second, so that float32 holds all
    #: that is worked out from them.
    least_spread: float = 1e-20
    max_gradient: float = 1e12


LIMITS = Limits()
