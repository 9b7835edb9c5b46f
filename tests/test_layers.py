"""Each layer imports only from those before it, and released members stay."""

import re
from pathlib import Path

import pyro_copula_guides
from pyro_copula_guides import fit

from .helpers import conjugate

LAYERS = ["transforms", "distributions", "recording", "model", "density", "discrete"]
LAYERS += [
    "sampling",
    "modes",
    "structure",
    "families",
    "fitting",
    "guides",
    "diagnostics",
    "refining",
    "inferring",
    "export",
]


def test_no_layer_imports_a_later_one():
    root = Path(pyro_copula_guides.__file__).parent
    for position, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            imported = re.findall(r"^\s*from \.\.+(\w+)", path.read_text(), re.MULTILINE)
            assert set(imported).isdisjoint(LAYERS[position + 1 :]), path


def test_the_guides_keep_the_members_of_earlier_releases(Guide):
    guide = Guide(conjugate)
    fit(conjugate, guide, progress_bar=False)
    assert guide.is_settled
    guide.loc.data += 1
    assert not guide.is_settled
    guide.mark_settled()
    assert guide.is_settled
    assert "g_and_h" in guide.suggestions(has_hierarchy=lambda: False)[-1]
    assert guide.coordinates(pairs=4, batch_sizes={}).latent_dim == 2
