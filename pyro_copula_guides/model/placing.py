"""The handler that gives a model's latents their values."""

from collections.abc import Callable

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .row_log import row_numbers
from .sites import Site, Values, is_latent


class SetLatents(Messenger):
    """Gives each latent its value on the rows that this run shows, and leaves it marked as latent.

    :param values: With all rows of each plate in order, or with just the rows of this run.
    :param otherwise: Chooses for the other latents. It may leave one to the model by ``None``.
    :param check: Sees each site with its entry of ``values``, and returns what to use instead.
    """

    def __init__(
        self,
        values: Values | None = None,
        otherwise: Callable[[Site], Tensor | None] = lambda site: None,
        check: Callable[[Site, Tensor], Tensor | None] = lambda site, value: value,
    ) -> None:
        super().__init__()
        self.values, self.otherwise, self.check = values or {}, otherwise, check
        #: What each latent was given in the last run.
        self.given: Values = {}
        self._rows: dict[str, Tensor | None] = {}

    def _pyro_post_sample(self, msg: Site) -> None:
        if self.values and site_is_subsample(msg):
            self._rows[msg["name"]] = row_numbers(msg["value"], msg["fn"].size)

    def _pyro_sample(self, msg: Site) -> None:
        if not is_latent(msg):
            return
        value: Tensor | None = self.values.get(msg["name"])
        if value is not None:
            value = self.check(msg, self._on_these_rows(msg, value))
        elif msg["value"] is None:
            value = self.otherwise(msg)
        if value is not None:
            msg["value"] = self.given[msg["name"]] = value
            msg["done"] = True  # or it would be enumerated

    def _on_these_rows(self, site: Site, value: Tensor) -> Tensor:
        for frame in (frame for frame in site["cond_indep_stack"] if frame.vectorized):
            axis, rows = frame.dim - site["fn"].event_dim, self._rows.get(frame.name)
            if rows is not None and value.dim() >= -axis and value.shape[axis] == frame.full_size:
                value = value.index_select(axis, rows.to(value.device))
        return value


def if_it_fits(site: Site, value: Tensor) -> Tensor | None:
    """A ``check`` that leaves a site of another shape to the model."""
    return value if value.shape == site["fn"].batch_shape + site["fn"].event_shape else None


def first_of_support(site: Site) -> Tensor | None:
    """An ``otherwise`` for enumerated sites. Any value would serve, if it is always the same."""
    is_enumerated = site["infer"].get("enumerate") == "parallel"
    return site["fn"].enumerate_support()[0] if is_enumerated else None
