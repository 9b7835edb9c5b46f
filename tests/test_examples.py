"""The scripts, notebooks and code blocks that users are shown."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from examples import challenger, quickstart
from pyro_copula_guides import AutoGaussianCopula, __version__, fit
from pyro_copula_guides.transforms import TRANSFORMS

from .helpers import assert_same

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]


@pytest.mark.slow
def test_quickstart_shows_the_copula_closer_to_the_exact_answer(capsys):
    quickstart.main()
    lines = capsys.readouterr().out.splitlines()[-6:]
    *guides, inferred, exact = torch.tensor([[float(x) for x in y.split()[-4:]] for y in lines])
    pyros, normal, copula, skew = ((guide - exact)[:3].abs().max() for guide in guides)
    assert pyros > 2 * normal and normal > 2 * max(copula, skew)
    assert_same(inferred, exact, atol=0.01, rtol=0.05)


@pytest.mark.slow
def test_two_processes_agree_with_each_other_and_with_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command += ["-m", "examples.distributed", "--save", tmp_path]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | loopback, timeout=240)
    first, second = (torch.load(tmp_path / f"guide_{rank}.pt") for rank in range(2))
    assert_same(first, second, atol=0, rtol=0)

    guide, data = AutoGaussianCopula(challenger.model), (challenger.FAHRENHEIT, challenger.DAMAGE)
    fit(challenger.model, guide, *data, progress_bar=False)
    alone = guide.quantiles([0.05, 0.5, 0.95])
    guide.load_state_dict(first)
    assert_same(guide.quantiles([0.05, 0.5, 0.95]), alone, atol=0.1, rtol=0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(TRANSFORMS):  # one page adds a transform
        exec(compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), {})


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda p: p.stem)
def test_tutorial_runs_and_shows_its_plots(notebook, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # threads that share a core spin for each other
    resources = {"metadata": {"path": notebook.parent}}
    client = nbclient.NotebookClient(nbformat.read(notebook, 4), timeout=600, resources=resources)
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
