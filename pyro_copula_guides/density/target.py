"""The posterior as a density over one unconstrained vector."""

import torch
from torch import Tensor

from ..model.layout import Layout
from ..model.prototype import outline_of
from ..model.supports import bounds, has_bijection
from ..recording import Recorded
from .log_joint import LogJoint
from .survey import Survey


def why_no_layout(survey: Survey) -> str:
    """Why the latents cannot be laid out as one vector, which other guides do not need."""
    for site in (site for site in survey.sites if site["name"] in survey.example):
        support = site["fn"].support
        moves = any(getattr(bound, "requires_grad", False) for bound in bounds(support))
        if moves or not has_bijection(support):
            return f"site {site['name']!r} is not continuous on a fixed range"
    return ""


def layout_of(survey: Survey) -> Layout:
    """Of all the sites that the guide draws, in the model's order."""
    latents = {site["name"]: site for site in survey.sites if site["name"] in survey.example}
    return Layout(outline_of(latents), survey.latent_plates)


class Unconstrained:
    """Gives the log density of all of the data at each row of a matrix, and its gradient.

    :param batch_size: The model always runs at this many rows, so one recording serves all calls.
    :param unit: What ``poutine.scale`` around both model and guide multiplies the density by.
    """

    def __init__(
        self, log_joint: LogJoint, batch_size: int, unit: float = 1.0, layout: Layout | None = None
    ) -> None:
        self.log_joint, self.batch_size, self.unit = log_joint, batch_size, unit
        self.layout = layout or layout_of(log_joint.survey)
        self._recorded = Recorded(self._evaluate, worthwhile=lambda: log_joint.may_record)

    def _evaluate(self, points: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values, log_det = self.layout.constrain_with_log_det(points)
            total = self.log_joint.of_all_data(values, replay=True) / self.unit + log_det
            return [total.detach(), torch.autograd.grad(total.sum(), points)[0]]

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = len(points)
        if spare := -count % self.batch_size:
            points = torch.cat([points, points[:1].expand(spare, -1)])
        results = zip(*map(self._recorded, points.split(self.batch_size)), strict=True)
        densities, gradients = (torch.cat(pieces)[:count] for pieces in results)
        return densities, gradients
