"""The structured guide's tensors for the rows of one minibatch."""

import math

import torch
from torch import Tensor

from ..distributions import CopulaDistribution
from ..distributions.structured import StructuredDistribution
from ..families.structured import StructuredFamily
from ..model.minibatches import Rows
from .whitening import Named


class Selection:
    """Without subsampled latents, ``tensors`` are the guide's own. With them, they are copies.

    :param batch_sizes: Of the subsampled plates that hold latents.
    """

    def __init__(
        self, family: StructuredFamily, all_rows: Named, batch_sizes: dict[str, int]
    ) -> None:
        self.family, self.all_rows, totals = family, all_rows, family.layout.num_rows
        sizes = {plate: size for plate, size in batch_sizes.items() if plate in totals}
        self.is_subsampled = bool(sizes)
        self._num_batches = max((math.ceil(totals[n] / sizes[n]) for n in sizes), default=1)
        self.select({plate: torch.arange(size) for plate, size in sizes.items()})

    def select(self, rows: Rows) -> None:
        own = {plate: rows[plate] for plate in self.family.layout.num_rows if plate in rows}
        self.batch = self.family.minibatch(self.all_rows["loc"], own)
        with torch.no_grad():
            selected = self.family.select(self.all_rows, self.batch)
        self.tensors = {name: tensor.requires_grad_() for name, tensor in selected.items()}

    def write_back(self) -> None:
        """Make changes to the selected rows last."""
        columns, count = self.batch.columns, self.family.num_globals
        for name, own in [
            ("shift", columns),
            ("margin", columns),
            ("weights", columns.after(count)),
        ]:
            own.put(self.all_rows[name], self.tensors[name])

    def copula(self) -> CopulaDistribution:
        now = self.tensors
        return self.family.copula(now["shift"], now["margin"], self.family.correlation(now))

    def posterior(self, gradient: str = "total") -> StructuredDistribution:
        return self.family.distribution(self.tensors, self.batch, gradient)

    def unweighted(self, gradients: Named) -> Named:
        """A row's gradient is scaled up to stand for all rows, but is exact for the row itself."""
        if (times := self.batch.weight) is None:
            return gradients
        scaled = {"shift": times, "margin": times, "weights": times[self.family.num_globals :]}
        return gradients | {name: gradients[name] / own for name, own in scaled.items()}

    def pace(self) -> Tensor:
        """A shared latent moves at every minibatch, on a gradient with that much more noise."""
        pace = torch.ones_like(self.tensors["shift"])
        pace[: len(self.family.structure.shared.order)] = 1 / math.sqrt(self._num_batches)
        return pace
