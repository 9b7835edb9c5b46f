"""Each layer imports only from those before it, and released members stay."""

import ast
import pickle
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pyro_copula_guides
from pyro_copula_guides import fit

from .helpers import conjugate

LAYERS = [
    "settings",
    "devices",
    "work",
    "numerics",
    "transforms",
    "distributions",
    "recording",
    "compiler",
    "model",
]
LAYERS += ["arguments", "density", "discrete", "sampling", "modes", "structure", "families"]
LAYERS += ["guides", "fitting", "loops", "advice", "diagnostics", "draws", "refining", "inferring"]
LAYERS += ["export", "plots"]


def layers_imported(source, package):
    """:param package: The dotted name of the package that holds the source."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("pyro_copula_guides.")}


def test_every_way_to_import_a_layer_is_seen():
    source = "import pyro_copula_guides.a\nfrom pyro_copula_guides.b import x\nfrom .. import c"
    assert layers_imported(source, "pyro_copula_guides.model") == {"a", "b", "c"}


def test_no_layer_imports_a_later_one():
    root = Path(pyro_copula_guides.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        position = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        package = ".".join(path.relative_to(root.parent).parent.parts)
        later = {*LAYERS[position + 1 :], *pyro_copula_guides.__all__}
        assert layers_imported(path.read_text(), package).isdisjoint(later), path


@pytest.mark.parametrize(
    "path",
    [
        "density.rounding in_float64",
        "diagnostics.diagnose Diagnosis",
        "discrete.marking MarkDiscrete",
        "distributions.factor FactorCorrelation",
        "distributions.skew_normal SkewNormalBase",
        "guides.stateful _LostPlates",
        "guides.structure Structure",
        "model.stand_ins StandIns",
        "transforms.g_and_h GAndHTransform",
    ],
)
def test_what_an_old_pickle_may_name_is_found(path):
    module, name = path.split()
    assert pickle.loads(f"cpyro_copula_guides.{module}\n{name}\n.".encode()).__name__ == name


def test_the_guides_keep_the_members_of_earlier_releases(Guide):
    guide = Guide(conjugate)
    fit(conjugate, guide, progress_bar=False)
    assert guide.is_settled
    guide.loc.data += 1
    assert not guide.is_settled
    guide.mark_settled()
    assert guide.is_settled
