"""Tell a relabelled or mirrored copy of a mode from a different answer."""

from typing import NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..density.enumeration import enumerated_trace
from ..density.target import ModelTarget
from ..density.vectorized import Vectorized
from ..model.minibatches import Rows, first_rows
from ..model.sites import Values, unwrap
from .mean_field import Normals

_DRAWS = 16


class Traits(NamedTuple):
    """What a symmetry leaves as it is. Each has a row for each of some draws from the mode."""

    #: Each observation's log likelihood, and the log prior.
    likelihood: Tensor
    prior: Tensor
    #: All latents' values in order of size, with their signs and without, and each site's length.
    signed: Tensor
    unsigned: Tensor
    lengths: Tensor

    def match(self, other: "Traits") -> bool:
        """A flip or a rotation must leave the prior alone too, or the data would favour a side."""
        same = Traits(*map(_alike, self, other))
        is_turned = same.prior and (same.unsigned or same.lengths)
        return bool(same.likelihood and (same.signed or is_turned))


def _alike(first: Tensor, second: Tensor) -> Tensor:
    """Whether the means differ by no more than the draws do, allowing for the largest of many."""
    spread = (first.var(0) + second.var(0)).sqrt() + 1e-4 * (1 + first.abs().mean(0))
    gaps = ((first.mean(0) - second.mean(0)) / spread).nan_to_num(0.0).abs()
    return (gaps.square().sum() <= len(gaps)) & (gaps < 4).all()


class Symmetry:
    """Reads the traits of a model's modes, on one minibatch if it has several."""

    def __init__(self, density: ModelTarget) -> None:
        self.layout, self.survey = density.layout, density.log_joint.survey
        self._terms = Vectorized(self._one)

    def traits(self, mode: Normals) -> Traits:
        noise = torch.randn(_DRAWS // 2, mode.loc.shape[-1]).to(mode.loc)
        points = mode.loc + mode.scale * torch.cat([noise, -noise])
        pieces = []
        for site, x in self.layout.unpack(points):
            # Relabelling permutes a simplex's own values, and turns a probability p into 1 - p.
            x = {"joint": site.constrain(x), "lower and upper": x.abs()}.get(site.kind, x)
            pieces.append(x.reshape(_DRAWS, -1))
        terms, joined = self._terms(self.layout.constrain(points), {}), torch.cat(pieces, dim=-1)
        lengths = torch.stack([piece.norm(dim=-1) for piece in pieces], dim=-1)
        signed, unsigned = joined.sort().values, joined.abs().sort().values
        return Traits(terms["likelihood"], terms["prior"], signed, unsigned, lengths)

    def _one(self, values: Values, _: Rows) -> Values:
        survey, rows = self.survey, first_rows(self.survey.minibatched)
        values = survey.cut_to_rows(values, rows)
        model = survey.conditioned(values, rows)
        nodes = enumerated_trace(model, survey.plate_nesting).nodes
        prior = next(iter(values.values())).new_zeros(1)
        likelihood = [prior]
        for site in (nodes[s["name"]] for s in survey.sites if s["name"] not in survey.enumerated):
            fn, used = unwrap(site)
            if used is False or site["name"] in survey.derived:
                continue
            terms = scale_and_mask(fn.log_prob(site["value"]), mask=used)
            # Summing over the values of enumerated sites makes their labels drop out.
            own_dims = survey.plate_nesting + site["fn"].event_dim - fn.event_dim
            if survey.enumerated and terms.dim() > own_dims:
                terms = terms.flatten(0, -1 - own_dims).logsumexp(0)
            if site["name"] in values:
                prior = prior + terms.sum()
            else:
                likelihood.append(terms.flatten())
        return {"likelihood": torch.cat(likelihood), "prior": prior}
