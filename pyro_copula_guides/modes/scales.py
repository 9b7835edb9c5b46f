"""Try other sizes of a scale that governs many latents.

Where such a scale is tiny the data say nothing of those latents, so no gradient leads away. Nor do
independent normals like the larger sizes, at which the latents are correlated. So the latents are
integrated out at each size by Laplace's method, as in INLA (Rue, Martino and Chopin, 2009).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target, curvature_along
from ..devices import precise
from .mean_field import Normals, dips
from .settings import SCALES, SEARCH


class ScalePeak(NamedTuple):
    """A mode at another size of one scale."""

    #: In nats, over the mode from which it was found.
    gain: float
    #: Its centre, with the spread of each latent given the others.
    normals: Normals
    points: Tensor


class _Laplace(NamedTuple):
    """A normal for the free latents. Its covariance is ``root' root``."""

    centre: Tensor
    root: Tensor
    #: The logs of its volume and of the mass there, each up to a constant.
    log_volume: float = 0.0
    height: float = 0.0


def scale_peaks(
    target: Target, near: Normals, prior: Normals, numbers_each: int
) -> list[ScalePeak]:
    """The highest first.

    :param near: One row that outlines a mode. ``prior`` does the same for the priors.
    :param numbers_each: How many numbers one run of the model handles.
    """
    layout, (loc, scale), (centre, spread) = target.layout, near.rows(0), prior.rows(0)
    if len(loc) > SCALES.max_latents or len(loc) * numbers_each > SCALES.max_numbers:
        return []
    is_small = layout.for_each_latent([size <= SCALES.max_site_size for size in layout.sizes])
    is_bounded = layout.for_each_latent([not site.is_real for site in layout.sites])
    is_small, is_bounded = is_small.to(loc.device), is_bounded.to(loc.device)
    # Either the data have said little of it, or they have pulled it far above its prior.
    is_vague = (scale > SCALES.step) & (2 * scale > spread)
    is_pulled = (spread > SCALES.step) & (loc > centre + 2 * spread)
    peaks = []
    for place in (is_small & (is_vague | is_pulled)).nonzero()[: SCALES.max_scales, 0].tolist():
        # With its effects, another scale has no joint mode, so it stays where it is.
        is_free = ~(is_small & is_bounded)
        is_free[place] = False
        span = float(centre[place] - loc[place]) if is_pulled[place] else math.inf
        if is_free.any():
            peaks += _peak_along(target, _Laplace(loc, scale.diag()[is_free]), place, span)
    return sorted(peaks, key=lambda peak: -peak.gain)


def _peak_along(target: Target, start: _Laplace, place: int, span: float) -> list[ScalePeak]:
    """The highest beyond a valley, if there is one within this signed distance."""
    fits = [_newton_step(target, _newton_step(target, start))]
    step = math.copysign(SCALES.step, span)
    for _ in range(math.ceil(min(span / step, SCALES.max_steps))):
        centre = fits[-1].centre.clone()
        centre[place] += step
        fit = _newton_step(target, fits[-1]._replace(centre=centre))
        if not fit.height > max(each.height for each in fits) - SCALES.deepest:
            break
        fits.append(fit)
    heights = torch.tensor([each.height for each in fits], dtype=torch.float64, device="cpu")
    depth, valley = dips(heights).max(0)
    if not depth > SEARCH.valley_depth:
        return []
    peak = max(fits[valley:], key=lambda each: each.height)
    is_held = ~peak.root.any(0)
    root = torch.cat([peak.root, SCALES.jitter * is_held.to(peak.root).diag()[is_held]])
    points = peak.centre + root.new_empty(SEARCH.chain_starts, len(root)).normal_() @ root
    scale = 1 / torch.linalg.inv_ex(precise(root)).inverse.norm(dim=-1).to(root)
    gain = peak.height - float(heights[:valley].max())
    return [ScalePeak(gain, Normals(peak.centre[None], scale[None]), points)]


def _newton_step(target: Target, fit: _Laplace) -> _Laplace:
    hessian, gradient, _ = curvature_along(target, fit.centre, fit.root)
    precisions, axes = torch.linalg.eigh(hessian.nan_to_num(0.0, 0.0, 0.0))
    precisions = precisions.abs().clamp(min=SCALES.max_widening**-2)
    whitening = axes / precisions.sqrt()
    root = whitening.mT.to(fit.root) @ fit.root
    centre = fit.centre + (gradient @ whitening).to(root) @ root
    # Each root has a volume relative to the one before it.
    log_volume = fit.log_volume - float(precisions.log().sum()) / 2
    return _Laplace(centre, root, log_volume, float(target.log_density(centre[None])) + log_volume)
