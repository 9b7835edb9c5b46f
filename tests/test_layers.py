"""Each layer imports only from those before it, and the core stands alone."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pyro_copula_guides

LAYERS = ["util", "core", "tool_calls", "recording", "compiler", "density", "sampling", "modes"]
LAYERS += ["structured", "fitting", "loops", "advice", "diagnostics", "draws", "refining"]
LAYERS += ["inferring", "export", "plots"]
#: These only give public names a short path.
LAYERS += ["transforms", "distributions", "guides"]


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


def test_the_core_needs_nothing_but_torch_pyro_and_the_utilities():
    """The package's own ``__init__``, which imports everything, is left out."""
    script = f"""
import sys, types
sys.modules["pyro_copula_guides"] = package = types.ModuleType("pyro_copula_guides")
package.__path__ = {pyro_copula_guides.__path__}
import pyro, pyro.distributions as dist
from pyro_copula_guides.core.guides.flat import AutoSkewNormalCopula

def model():
    pyro.sample("x", dist.Gamma(8.0, 1.0))

pyro.set_rng_seed(0)
guide = AutoSkewNormalCopula(model)
svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({{"lr": 0.02}}), pyro.infer.Trace_ELBO())
for _ in range(300):
    svi.step()
assert abs(guide.sample_posterior(1000)["x"].std() - 8**0.5) < 0.7
print(*{{name.split(".")[1] for name in sys.modules if name.startswith("pyro_copula_guides.")}})
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert set(printed.stdout.split()) == {b"core", b"util"}
