"""The checks that every verdict shares, however its draws were made."""

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..model.layout import Layout
from ..numerics import chunk_sizes

#: The density falls steeply past the limit, so this share there stands for much more that is lost.
_MAX_SHARE_AT_LIMIT = 0.004


def find_faults(target: ModelTarget, latent: Tensor) -> list[str]:
    """What is wrong with the model or its dtype at these unconstrained draws."""
    some = latent[: next(chunk_sizes(len(latent), target.survey.size))]
    found = [cut_off_by_dtype(target.layout, some)]
    if fault := target.log_joint.find_fault(target.constrain(some), torch.zeros(len(some)), {}):
        found.append(f"The model is invalid at some draws. {fault}")
    return [problem for problem in found if problem]


def cut_off_by_dtype(layout: Layout, latent: Tensor) -> str:
    """Why these unconstrained draws cannot be trusted, or an empty string."""
    for name, share in layout.stopped_shares(latent).items():
        if share > _MAX_SHARE_AT_LIMIT + 2 / len(latent):
            return (
                f"Site {name!r} often reaches the end of what its dtype can hold, so part of its "
                "posterior is cut off. Use float64, or a less extreme prior."
            )
    return ""
