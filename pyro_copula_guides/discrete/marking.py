"""Find a model's discrete latents, so that they are summed out without the user marking them."""

from collections.abc import Collection

from pyro.poutine.messenger import Messenger

from ..model.sites import Site, is_latent
from .check import JOINED


def is_discrete_latent(site: Site) -> bool:
    return is_latent(site) and bool(site["fn"].support.is_discrete)


class MarkDiscrete(Messenger):
    """Marks each discrete latent for enumeration, or refuses it.

    :param given: Latents that will be given values, and are left as they are.
    """

    given: Collection[str] = ()

    def __init__(self, given: Collection[str] = ()) -> None:
        super().__init__()
        self.given = given

    def _pyro_sample(self, msg: Site) -> None:
        if not is_discrete_latent(msg) or msg["name"] in self.given:
            return
        try:
            msg["fn"].enumerate_support(expand=False)
        except NotImplementedError:
            raise ValueError(
                f"The discrete latent site {msg['name']!r} cannot be summed out, because its "
                "values cannot be listed. Give it a finite range, as with a Categorical. Put the "
                "latents of separate rows in a pyro.plate in place of to_event. " + JOINED
            ) from None
        msg["infer"] = msg["infer"] | {"enumerate": "parallel"}
