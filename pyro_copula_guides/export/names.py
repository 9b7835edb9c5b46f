"""What sites and their dimensions are called in xarray."""

from collections.abc import Iterable

import torch

from ..model.sites import Site, plate_axes

SAMPLE_DIMS = ["chain", "draw"]


class Names:
    """Spells ``/`` as ``.``, and adds ``_site`` or ``_plate`` to a name that is taken.

    :param dims: The user's names for the last dimensions of some sites.
    """

    def __init__(self, sites: list[Site], dims: dict[str, list[str]]) -> None:
        ranks = {site["name"]: torch.as_tensor(site["value"]).dim() for site in sites}
        for name, own in dims.items():
            if name not in ranks:
                raise ValueError(f"dims has {name!r}, but the sites are {list(ranks)}.")
            if isinstance(own, str) or len(own) > ranks[name]:
                raise ValueError(f"dims[{name!r}] must be a list of up to {ranks[name]} names.")
        self._given = {
            name: dict(enumerate(own, ranks[name] - len(own))) for name, own in dims.items()
        }
        self._taken = set(SAMPLE_DIMS)
        self.sites = self._spell((site["name"] for site in sites), "_site")
        frames = (frame for site in sites for frame in site["cond_indep_stack"])
        self.plates = self._spell({frame.name: None for frame in frames}, "_plate")

    def _spell(self, names: Iterable[str], suffix: str) -> dict[str, str]:
        spelled = {}
        # Names that need no change go first, so that they keep their spelling.
        for name in sorted(names, key=lambda name: "/" in name or name in self._taken):
            spelling = name.replace("/", ".")
            while spelling in self._taken:
                spelling += suffix
            self._taken.add(spelling)
            spelled[name] = spelling
        return spelled

    def dimensions(self, site: Site, count: int) -> list[str]:
        """For an array of ``count`` dimensions that starts as the site's value does."""
        names = [f"{self.sites[site['name']]}_dim_{axis}" for axis in range(count)]
        for plate, axis in plate_axes(site).items():
            names[axis] = self.plates[plate]
        given = self._given.get(site["name"], {})
        return [given.get(axis, name) for axis, name in enumerate(names)]
