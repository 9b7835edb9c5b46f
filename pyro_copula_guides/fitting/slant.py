"""Point a skew-normal guide's slant at the posterior's skew.

Gradient steps cannot do that. The ELBO is cubic in a short slant, so it is flat at zero, and it has
a local optimum in each direction in which the posterior leans.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .objective import Objective
from .trainable import FlatTrainable
from .whitening import Named

#: The skewness is measured on this many steps' draws.
_BATCHES = 4
#: Power iteration takes this many steps from each of this many random directions.
_STARTS, _STEPS = 8, 20
#: Another direction is tried too if it has this share of the skewness, and under this cosine.
_RIVAL, _SAME_DIRECTION = 0.5, 0.7
#: Less skewness moves no 2.5% quantile by over 0.05 standard deviations. More than the second
#: makes the light tail too sharp an edge to begin with.
_MIN_SKEWNESS, _MAX_SKEWNESS = 0.1, 0.6


def promising_starts(objective: Objective, name: str) -> list[Named]:
    """States of the named part whose slant matches the skewness in the most skewed directions.

    The part must have about the right covariance already. It is left without any skew.
    """
    part = objective.parts[name]
    assert isinstance(part, FlatTrainable)
    tensors, unit = part.parameters.tensors, part.parameters.base_unit
    # Or they would hide the skew that they have taken up.
    tensors["margin"][1:], tensors["slant"][:] = 0, 0
    first, second = (_draws_and_gradients(objective, name) for _ in range(2))
    directions = normalize(torch.randn_like(first[0][:_STARTS]))
    for _ in range(_STEPS):
        directions = normalize(directions + normalize(_third_derivative(*first, directions)))
    # Among many latents a direction partly fits noise, so other draws measure it.
    skewness = (_third_derivative(*second, directions) * directions).sum(-1)
    best = int(skewness.argmax())
    elsewhere = skewness.masked_fill(directions @ directions[best] > _SAME_DIRECTION, -math.inf)
    rival = int(elsewhere.argmax())
    chosen = [best, rival] if elsewhere[rival] > _RIVAL * skewness[best] else [best]
    return [
        part.preconditioner.state() | {"slant": directions[i] * _slant_with(skewness[i]) / unit}
        for i in chosen
        if skewness[i] > _MIN_SKEWNESS
    ]


def _draws_and_gradients(objective: Objective, name: str) -> tuple[Tensor, Tensor]:
    """The part's normal noise, and the centred gradient in it of each draw's log weight."""
    noises, gradients = [], list[Tensor]()
    for batch in (objective.batch() for _ in range(_BATCHES)):
        objective.select(batch.rows)
        noises.append(batch.noises[name].requires_grad_())
        with torch.enable_grad():
            gradients += torch.autograd.grad(objective.log_weights(batch).sum(), noises[-1])
    # The last column is the noise that the base folds.
    noise, gradient = (torch.cat(each).detach()[:, :-1] for each in (noises, gradients))
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    return noise, gradient - gradient.mean(0)


def _third_derivative(noise: Tensor, gradient: Tensor, directions: Tensor) -> Tensor:
    """The mean third derivative of the log weight, taken twice along each of the directions.

    Stein's identity gives it from gradients. Along a direction, it is close to the skewness.
    """
    along, slope = directions @ noise.mT, directions @ gradient.mT
    return (along.square() @ gradient + 2 * (along * slope) @ noise) / (3 * len(noise))


def _slant_with(skewness: Tensor) -> Tensor:
    """The length of slant that gives a skew-normal distribution this skewness."""
    mean_over_spread = (2 * skewness.clamp(max=_MAX_SKEWNESS) / (4 - math.pi)) ** (1 / 3)
    delta_squared = math.pi / 2 / (1 + mean_over_spread**-2)
    return (delta_squared / (1 - delta_squared)).sqrt()
