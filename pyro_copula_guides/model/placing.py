"""The handler that gives a model's latents their values."""

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from .row_log import row_numbers
from .sites import Site, Values, is_latent


class SetLatents(Messenger):
    """Gives each latent its value on the rows that this run shows, and leaves it marked as latent.

    :param values: With all rows of each plate in order, or with just the rows of this run.
    """

    def __init__(self, values: Values) -> None:
        super().__init__()
        self.values = values
        self._rows: Values = {}

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            rows = row_numbers(msg["value"], msg["fn"].size)
            self._rows |= {} if rows is None else {msg["name"]: rows}

    def _pyro_sample(self, msg: Site) -> None:
        if not is_latent(msg) or (value := self.values.get(msg["name"])) is None:
            return
        for frame in msg["cond_indep_stack"]:
            axis = (frame.dim or 0) - msg["fn"].event_dim
            has_all_rows = value.dim() >= -axis and value.shape[axis] == frame.full_size
            if frame.vectorized and has_all_rows and frame.name in self._rows:
                value = value.index_select(axis, self._rows[frame.name])
        msg["value"] = value
