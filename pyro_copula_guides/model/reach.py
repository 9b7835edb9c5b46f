"""Find how near the ends of its support a prior's own density can be computed."""

import torch
from torch import Tensor

from .bijections import Elementwise
from .sites import Site, unwrap, validation
from .supports import bijection

#: Unconstrained values to try on each side. The last lies past where every bijection stops.
_STEPS = (6.0, 8.0, 10.0, 12.0, 14.0, 17.0, 20.0, 25.0, 30.0, 35.0, 50.0, 150.0, 1000.0)
#: Where the log density is below the first, only a stray draw goes. The prior's parameters may
#: yet move, so a limit for those is set only if it is as far out as the second.
_NEGLIGIBLE, _FAR = -30.0, 30.0


def finite_range(site: Site) -> tuple[float, float] | None:
    """The unconstrained range to keep to, if the prior overflows inside its support."""
    prior, used = unwrap(site)
    transform = bijection(prior.support)
    if used is False or not isinstance(transform, Elementwise) or not site["value"].numel():
        return None

    def log_density(x: float) -> Tensor:
        point = torch.full_like(site["value"], x)
        with torch.enable_grad(), validation(False):
            value = transform(point).detach().requires_grad_()
            try:
                log_prob = prior.log_prob(value)
            except (ValueError, RuntimeError):
                return point.sum() * torch.nan
            total = log_prob.sum() + 0 * value.sum()
            (slope,) = torch.autograd.grad(total, value, retain_graph=True)
        log_det = transform.log_abs_det_jacobian(point, value)
        return (log_prob.max() + log_det.max() + 0 * (total + slope.sum())).detach()

    ends = []
    for side in (-1, 1):
        end = side * torch.inf
        if not log_density(side * _STEPS[-1]).isfinite():
            densities = torch.stack([log_density(side * step) for step in _STEPS])
            last = int(densities.isfinite().cumprod(0).sum()) - 1
            if last >= 0 and (densities[last] > _NEGLIGIBLE or _STEPS[last] >= _FAR):
                end = side * _STEPS[last]
        ends.append(end)
    return None if ends == [-torch.inf, torch.inf] else (ends[0], ends[1])
