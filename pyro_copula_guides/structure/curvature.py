"""How strongly the latents depend on each other near the posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target, curvature_along
from ..devices import precise
from ..model.layout import Layout
from ..modes.mean_field import Normals, climb, polish
from ..modes.settings import SEARCH
from .settings import STRUCTURE


def rough_fit(target: Target, start: Tensor) -> Normals:
    """Independent normals near the posterior."""
    ones = torch.ones_like(start).unsqueeze(0)
    ends = climb(target, Normals(start * ones, ones / 10), ones, SEARCH.steps // 2)
    return polish(target, ends)


def find_shrinkages(target: Target, near: Normals, is_free: Tensor) -> dict[str, float]:
    """For each large site with a soft constraint on its sum, a factor that takes that away.

    Links and factors can only widen a sum. Left as it is, the constraint would punish all positive
    dependence within the site.
    """
    shrinkages = {}
    for site, places in target.layout.unpack(torch.arange(len(near.loc), device="cpu")):
        own = places.flatten()
        if len(own) <= STRUCTURE.max_globals or not (site.is_real and is_free[own].all()):
            continue
        step, count = near.scale[own].median(), len(own)
        moves = near.loc.new_zeros(2, len(near.loc))
        moves[0, own], moves[1, own[0]] = step / count, step
        change = (target(near.loc - moves)[1] - target(near.loc + moves)[1])[:, own] / (2 * step)
        # The precision of the site's mean, and the part of it that all pairs share alike.
        whole, shared = float(change[0].sum() * count), float(change[1].median() * count**2)
        if 0 < STRUCTURE.min_shared * whole < shared:
            # The spread of a mean lies between that of independent and that of equal entries.
            usual = float(step) * count**-0.25
            shrinkages[site.name] = float(f"{whole**-0.5 / usual:.3g}")
    return {name: factor for name, factor in shrinkages.items() if 0 < factor < 1}


class Dependence(NamedTuple):
    """Square matrices on the CPU, in float64."""

    #: Of the negative log density, in the units of the rough fit's scales.
    hessian: Tensor
    #: How much the precision of each row's latent changes with the latent of each column.
    precision_change: Tensor

    @classmethod
    def of(cls, target: Target, near: Normals) -> "Dependence":
        hessian, _, change = curvature_along(target, near.loc, near.scale.diag())
        return cls(hessian.cpu(), change.cpu().fill_diagonal_(0).abs())

    def is_scale(self) -> Tensor:
        """Whether each latent changes the spread of several others."""
        return (
            self.precision_change.square().sum(0) - self.precision_change.amax(0).square()
            > STRUCTURE.min_precision_change**2
        )

    def parents(self, is_global: Tensor, layout: Layout) -> dict[int, int]:
        """For each latent whose spread follows one other that is no global, that other."""
        site = layout.for_each_latent(range(len(layout.sites)))
        is_real = layout.for_each_latent([each.is_real for each in layout.sites])
        changes = self.precision_change * (
            ~is_global & ~is_global.unsqueeze(-1) & (site != site.unsqueeze(-1))
        )
        strongest, parent = changes.max(-1)
        found: dict[int, int] = {}
        leading: set[int] = set()
        # A whole site leads or follows, and a bounded one is the likelier to hold scales.
        strengths = [
            float(own.mean()) if len(own) else 0.0 for own in strongest.split(layout.sizes)
        ]
        for index in sorted(
            range(len(strengths)), key=lambda i: (not layout.sites[i].is_real, -strengths[i])
        ):
            members = (site == index).nonzero()[:, 0]
            if strengths[index] > STRUCTURE.min_precision_change / 2 and index not in leading:
                theirs = site[parent[members]].mode().values
                own = (changes[members] * (site == theirs)).argmax(-1)
                # Parents that many share, such as a noise curve's coefficients, are no own scales.
                is_paired = len(own.unique()) >= max(STRUCTURE.min_level, 0.75 * len(own))
                if (
                    is_paired
                    and is_real[members].all()
                    and not any(site[j] == theirs for j in found)
                ):
                    found |= dict(zip(members.tolist(), own.tolist(), strict=True))
                    leading.add(int(theirs))
        return found

    def axes(
        self, scale: Tensor, is_global: Tensor, is_free: Tensor, layout: Layout
    ) -> dict[str, Tensor]:
        """The principal axes, as columns, of each real site whose latents all depend on each other.

        A scale that multiplies such a site changes the spread along each axis, but not the axes.

        :param is_free: Whether each latent may be turned.
        """
        local = (~is_global).nonzero()[:, 0]
        values, vectors = torch.linalg.eigh(self.hessian[local][:, local])
        root = self.hessian.new_zeros(len(scale), len(local))
        root[local] = (
            vectors / values.abs().clamp(min=1e-6).sqrt() * scale[local, None].cpu().double()
        )
        axes = {}
        for site, places in layout.unpack(torch.arange(len(scale), device="cpu")):
            own = places.flatten()
            block = self.hessian[own][:, own].abs()
            is_dense = (
                block.square().sum() > (1 + STRUCTURE.min_link**2) * block.diagonal().square().sum()
            )
            is_dense &= precise(block > 1e-3).mean() > 0.5
            is_plain = site.is_real and site.used is None and bool(is_free[own].all())
            if is_plain and is_dense and STRUCTURE.min_level <= len(own) <= STRUCTURE.max_turned:
                axes[site.name] = torch.linalg.eigh(root[own] @ root[own].mT)[1]
        return axes
