"""Where the search starts: as widely as the priors are spread, and at other sizes of a scale."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..core.model.handlers import SetLatents
from ..core.model.minibatches import UseRows, first_rows
from ..core.model.sites import UNAVAILABLE, Site, Values, unwrap, validation
from ..density.target import ModelTarget, Target, curvature_along, rounding_noise
from ..util.devices import precise
from ..util.limits import LIMITS
from .mean_field import Normals, dips, outline
from .settings import SEARCH

#: Runs of the model that show how its priors depend on each other.
PRIOR_RUNS = 16
#: The spread of a prior that says nothing, and the degrees of freedom of the wide start.
_VAGUE_SPREAD = 10.0
_DEGREES_OF_FREEDOM = 3.0
#: The starts take turns to be spread this many times as widely as the prior, within this
#: limit. A mode may lie in a prior's tail, and most draws of a vague prior are useless.
_SPREADS = ((1.0, 1e4), (1.0, 2.0), (3.0, 1e4), (3.0, 10.0))


@dataclass(frozen=True)
class ScaleSettings:
    """How a scale is tried at other sizes."""

    #: Each size takes a Hessian, so a model goes without if one would handle more numbers.
    max_numbers: int = 2**22
    #: A scale's site has no more entries than this, and no more scales than this are tried.
    max_site_size: int = 3
    max_scales: int = 4
    #: A scale that starts below this may hide what depends on it.
    tiny: float = 0.01
    #: In its log. One step of Newton's method keeps up with such a change.
    step: float = 0.5
    max_steps: int = 80
    #: In nats. The steps end this far below the highest so far.
    deepest: float = 50.0
    #: In nats. They also end where rounding changes the log density by this much.
    max_noise: float = 0.25
    #: In nats. Without a valley between them, another size must be this much better.
    least_rise: float = 5.0
    #: The most by which one step may widen a direction, which keeps a flat one from running away.
    max_widening: float = 10.0
    #: The spread given to the latents that are held, so that chains can start from there.
    jitter: float = 0.03


SCALES = ScaleSettings()


def prior_draws(target: ModelTarget, count: int, runs: int) -> Tensor:
    """Draw unconstrained latents from the prior. One that cannot be drawn from counts as vague.

    :param runs: Of the model, each with other values of the latents that priors depend on. With
        none, those stay where the guide stands.
    """
    centre, each = target.centre(), count // max(1, runs)
    held = {site["name"]: _draws_of(site, each) for site in target.sites if not site["is_observed"]}
    pieces = []
    for draws in [held | _ancestral(target, each) for _ in range(runs)] or [held]:
        row = []
        for site, size in zip(target.layout.sites, target.layout.sizes, strict=True):
            row.append(centre.new_full((each, size), math.nan))
            with suppress(*UNAVAILABLE):
                row[-1] = site.transform.inv(draws[site.name]).reshape(each, size).to(centre)
        pieces.append(torch.cat(row, dim=-1))
    points = torch.cat(pieces)[torch.randperm(each * len(pieces), device=centre.device)]
    return points.where(points.isfinite(), centre + _VAGUE_SPREAD * torch.randn_like(points))


def _draws_of(site: Site, count: int) -> Tensor:
    with suppress(*UNAVAILABLE), validation(False):
        return unwrap(site)[0].sample(torch.Size([count]))
    return torch.full((count, *site["fn"].shape()), math.nan, device="cpu")


def _ancestral(target: ModelTarget, count: int) -> Values:
    """Draws of each latent, given the first draw of each one before it."""
    found = dict[str, Tensor]()

    def first_draw(site: Site) -> Tensor | None:
        found[site["name"]] = draws = _draws_of(site, count)
        if found.keys() >= target.example.keys():
            raise poutine.NonlocalExit(site)  # the rest of the model does not matter here
        example = target.example.get(site["name"], draws)
        return draws[0].to(example) if draws[0].isfinite().all() else example

    model = UseRows(first_rows(target.minibatched))(target.run_model)
    # The user's model may fail at a draw of a vague prior. The later latents are then left out.
    with suppress(Exception), poutine.block(), validation(False), SetLatents(otherwise=first_draw):
        model()
    return found


def spread_starts(target: ModelTarget, draws: Tensor, count: int) -> Normals:
    """``count`` points, the first being the guide's own, and the spread that each came from."""
    centre, spread = target.centre(), outline(draws).scale[0]
    spread = spread.where(spread > 1e-10, 1.0)
    stretch, limit = centre.new_tensor(_SPREADS).repeat(count, 1)[:count].split(1, dim=-1)
    units = (stretch * spread).minimum(limit)
    offsets = (draws[: len(draws) // count * count] - centre).unflatten(0, (-1, count))
    candidates = centre + offsets * (units / spread)
    heights = target.log_density(candidates.flatten(0, 1)).reshape(-1, count)
    columns = torch.arange(count, device=centre.device)
    first_usable = heights.isfinite().int().argmax(0)
    chosen = torch.where(columns < count // 2, first_usable, heights.argmax(0))
    is_usable = heights[chosen, columns].isfinite() & (columns > 0)
    units[0] = units[0].clamp(max=1)
    return Normals(candidates[chosen, columns].where(is_usable.unsqueeze(-1), centre), units)


def wide_parts(target: ModelTarget, draws: Tensor) -> list[dist.Distribution]:
    """Heavy tails as wide as the priors, and a narrower part where those are vague."""
    low, middle, high = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0)
    spread = ((high - low) / 3).clamp(min=1e-10)  # unlike the quartiles, it sees a spike's slab
    is_real = target.layout.real_latents()
    spread = spread.where(is_real.to(spread.device), spread.clamp(max=_VAGUE_SPREAD))
    parts = [(middle, spread)]
    if (is_vague := spread >= _VAGUE_SPREAD / 2).any():
        parts.append((target.centre().where(is_vague, middle), spread.clamp(max=2.0)))
    return [
        dist.StudentT(
            loc.new_tensor(_DEGREES_OF_FREEDOM), loc, scale, validate_args=False
        ).to_event(1)
        for loc, scale in parts
    ]


def kernels(normals: Normals) -> dist.Distribution:
    """An even mixture of somewhat widened normals."""
    weights = dist.Categorical(torch.ones_like(normals.loc[:, 0]), validate_args=False)
    scale = (SEARCH.widening * normals.scale).clamp(min=LIMITS.least_spread)
    parts = dist.Normal(normals.loc, scale, validate_args=False).to_event(1)
    return torch.distributions.MixtureSameFamily(weights, parts, validate_args=False)


def neighbourhoods(centres: Tensor, points: Tensor) -> Normals:
    """Give, for each centre, the mean and spread of the points that are nearest to it."""
    scale = outline(points).scale
    distances = torch.cdist(centres / scale, points / scale, p=math.inf)
    nearest = points[distances.topk(min(SEARCH.neighbours, len(points)), largest=False).indices]
    return Normals(nearest.mean(1), nearest.std(1, correction=0).maximum(1e-4 * scale))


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
    """Modes at other sizes of a scale that governs many latents, the highest first.

    Where such a scale is tiny the data say nothing of those latents, so no gradient leads away. Nor
    do independent normals like the larger sizes, at which the latents are correlated. So the
    latents are integrated out at each size by Laplace's method.

    :param near: One row that outlines a mode. ``prior`` does the same for the priors.
    :param numbers_each: How many numbers one run of the model handles.
    """
    layout, (loc, scale), (centre, spread) = target.layout, near.rows(0), prior.rows(0)
    if len(loc) > LIMITS.max_hessian or len(loc) * numbers_each > SCALES.max_numbers:
        return []
    is_small = layout.for_each_latent([size <= SCALES.max_site_size for size in layout.sizes])
    is_bounded = ~layout.real_latents()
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
    """The highest beyond a valley or a shelf, if there is one within this signed distance."""
    fits = [_newton_step(target, _newton_step(target, start))]
    before, after = target.log_density(torch.stack([start.centre, fits[0].centre]))
    if not after > before - SCALES.deepest:  # Newton's method has diverged, so no height is real
        return []
    step = math.copysign(SCALES.step, span)
    for _ in range(math.ceil(min(span / step, SCALES.max_steps))):
        centre = fits[-1].centre.clone()
        centre[place] += step
        fit = _newton_step(target, fits[-1]._replace(centre=centre))
        if not fit.height > max(each.height for each in fits) - SCALES.deepest:
            break
        # Where rounding has taken over, differences of the gradient would show false peaks.
        direction = fit.root.sum(0) / math.sqrt(len(fit.root))
        direction[place] += SCALES.jitter
        if rounding_noise(target, fit.centre, direction) > SCALES.max_noise:
            break
        fits.append(fit)
    heights = torch.tensor([each.height for each in fits], dtype=torch.float64, device="cpu")
    depth, valley = dips(heights).max(0)
    if not depth > SEARCH.valley_depth:  # independent normals can also be stuck on a mere shelf
        if not heights.max() > heights[0] + SCALES.least_rise:
            return []
        valley = torch.ones_like(valley)
    peak = max(fits[valley:], key=lambda each: each.height)
    is_held = ~peak.root.any(0)
    root = torch.cat([peak.root, SCALES.jitter * is_held.to(peak.root).diag()[is_held]])
    points = peak.centre + root.new_empty(LIMITS.few_points, len(root)).normal_() @ root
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
