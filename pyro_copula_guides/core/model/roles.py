"""What each of a model's sites is, whatever it is called."""

from enum import Enum, auto

from pyro import primitives
from pyro.distributions import Delta, Unit
from pyro.poutine.messenger import Messenger

from .sites import Site, running_frames, unwrap


class Role(Enum):
    """Says what a site is for."""

    LATENT = auto()
    #: The latent half of a site with an ``obs_mask``, which fills in its missing entries.
    IMPUTED = auto()
    #: Observations, which may be the observed half of such a site.
    DATA = auto()
    FACTOR = auto()
    #: A function of other sites: ``pyro.deterministic``, or what a reparameteriser leaves.
    DETERMINISTIC = auto()
    #: Observations that a mask hides altogether.
    IGNORED = auto()


class NoteHalves(Messenger):
    """Notes in each half of a site with an ``obs_mask`` which site that is.

    Pyro's message does not say so, and a user may give any site a name that looks like a half's.
    """

    def _pyro_sample(self, msg: Site) -> None:
        if msg["mask"] is not None and not msg["infer"].get("_deterministic"):
            callers = running_frames([primitives.__name__])
            wholes = (names["name"] for name, names in callers if name == "_masked_observe")
            msg["half_of"] = next(wholes, None)


def whole_of(site: Site) -> str | None:
    """The name of the site that this one is a half of, in a run under :class:`NoteHalves`."""
    return site.get("half_of")


def role_of(site: Site) -> Role:
    """The role of a site, in a run under :class:`NoteHalves` that has left its latents latent."""
    fn, used = unwrap(site)
    if not site["is_observed"]:
        return Role.IMPUTED if whole_of(site) else Role.LATENT
    if isinstance(fn, Delta):
        return Role.DETERMINISTIC
    if used is False:
        return Role.IGNORED
    return Role.FACTOR if isinstance(fn, Unit) else Role.DATA


def plates_of(site: Site) -> frozenset[tuple[str, int]]:
    """Name a site's plates. Each pass through a sequential plate counts as one of its own."""
    return frozenset((frame.name, frame.counter) for frame in site["cond_indep_stack"])


def likelihood_terms(sites: list[Site]) -> dict[str, list[str]]:
    """List, for each site of data, the sites whose terms add up to its rows' likelihood.

    A factor in the same plates, as of censored rows, counts with the first such site.
    """
    data = [site for site in sites if role_of(site) is Role.DATA]
    terms = {site["name"]: [site["name"]] for site in data}
    for factor in (site for site in sites if role_of(site) is Role.FACTOR and plates_of(site)):
        owners = (site["name"] for site in data if plates_of(site) == plates_of(factor))
        if (owner := next(owners, None)) is not None:
            terms[owner].append(factor["name"])
    return terms
