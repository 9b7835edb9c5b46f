"""The check that every verdict shares: whether the dtype cuts off part of a posterior."""

from torch import Tensor

from ..model.layout import Layout

#: The density falls steeply past the limit, so this share there stands for much more that is lost.
_MAX_SHARE_AT_LIMIT = 0.004


def cut_off_by_dtype(layout: Layout, latent: Tensor) -> str:
    """Why these unconstrained draws cannot be trusted, or an empty string."""
    for name, share in layout.stopped_shares(latent).items():
        if share > _MAX_SHARE_AT_LIMIT + 2 / len(latent):
            return (
                f"Site {name!r} often reaches the end of what its dtype can hold, so part of its "
                "posterior is cut off. Use float64, or a less extreme prior."
            )
    return ""
