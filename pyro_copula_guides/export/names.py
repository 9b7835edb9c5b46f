"""What sites and their dimensions are called in xarray."""

from collections.abc import Iterable

import torch

from ..model.sites import Site

SAMPLE_DIMS = ["chain", "draw"]


def plate_axes(site: Site) -> dict[str, int]:
    """Which axis of the site's value each of its plates stands for."""
    shape = torch.as_tensor(site["value"]).shape
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    # By default, pyro.deterministic counts all of its value's dimensions as event dimensions.
    lowest = 0 if site["infer"].get("_deterministic") else site["fn"].event_dim
    best: dict[str, int] = {}
    for event_dim in range(site["fn"].event_dim, lowest - 1, -1):
        axes = [(frame, len(shape) - event_dim + frame.dim) for frame in frames]
        matching = {f.name: axis for f, axis in axes if axis >= 0 and shape[axis] == f.size}
        best = max(best, matching, key=len)
    return best


class Names:
    """Spells ``/`` as ``.``, and adds ``_site`` or ``_plate`` to a name that is taken."""

    def __init__(self, sites: list[Site]) -> None:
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
        return names
