"""Machine code on other processors and threads, and its limits."""

import _thread
import os
import platform
import signal
import threading

import llvmlite.binding as llvm
import pytest
import torch

from pyro_copula_guides.compiler import assembly, program
from pyro_copula_guides.compiler.assembly import Driver, Processor, this_processor
from pyro_copula_guides.compiler.kernel import Kernel
from pyro_copula_guides.compiler.program import Builder, Entries, UncompilableError
from pyro_copula_guides.util.numerics import without_subnormals

from .helpers import assert_like_torch, program_of, with_gradient

GROUP = torch.arange(40) % 7


def everything(x):
    rate = x[GROUP].exp() + x[7:47].sin() ** 2
    terms = rate.lgamma() - rate.log1p() + rate ** x[0] + x[:40].erf() + x[:40].floor()
    return torch.where(x[:40] > 0, terms, x[:40].cumsum(0)).sum(dtype=torch.float64).to(x.dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("name", "features", "lanes"),
    [("x86-64", "+sse2", 4), ("x86-64", "+avx2,+fma", 8), ("x86-64", "+avx512f", 16)],
)
def test_it_runs_with_each_width_of_vector(name, features, lanes, dtype):
    here = this_processor()
    if not set(features.split(",")) <= set(here.features.split(",")):
        pytest.skip(f"this {platform.machine()} lacks {features}")
    processor = Processor(here.triple, name, features)
    assert processor.lanes == lanes
    x = torch.randn(19, 47, dtype=dtype, generator=torch.Generator().manual_seed(0)) / 2
    assert_like_torch(everything, x, processor=processor, slack=3)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (Processor("aarch64-unknown-linux-gnu", "generic", "+neon"), "fmla"),
        (Processor("arm64-apple-darwin", "apple-m1", ""), "fmla"),
        (Processor("x86_64-pc-windows-msvc", "skylake-avx512", "+avx512f"), "zmm"),
    ],
)
def test_it_compiles_for_other_processors(processor, instruction):
    functions = list(Kernel(program_of(with_gradient(everything), [torch.ones(47)])).code)
    assert Driver() in functions
    text, _ = assembly.write_module(functions, processor.lanes)
    assert instruction in processor.machine().emit_assembly(llvm.parse_assembly(text))


@pytest.fixture
def heavy():
    weights = torch.linspace(-1, 1, 20_000)
    yield Kernel(program_of(lambda x: [(x * weights).exp().sum(), x * 1e-30], [torch.ones(1)]))
    torch.set_num_threads(1)


def test_results_are_the_same_on_any_number_of_threads(heavy, monkeypatch):
    x, threads, run = torch.logspace(-12, 0, 101)[:, None].flip(0), set(), Kernel._run_rows
    monkeypatch.setattr(
        Kernel, "_run_rows", lambda *args: threads.add(threading.get_ident()) or run(*args)
    )
    results = []
    for count in (1, 2, 3):
        torch.set_num_threads(count)
        with without_subnormals():
            results.append(torch.cat(heavy([x], len(x))))
    assert len(threads) > 1
    assert all(
        torch.equal(each.view(torch.int32), results[0].view(torch.int32)) for each in results
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_can_use_threads_too(heavy):
    torch.set_num_threads(2)
    x = torch.ones(64, 1)
    heavy([x], 64)
    child = torch.multiprocessing.get_context("fork").Process(target=heavy, args=([x], 64))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_breaks_into_a_long_call(heavy, threads, request):
    # A job that a shell has put in the background ignores Ctrl-C.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    torch.set_num_threads(threads)
    run, spans, rows = heavy._run, [], 10**5

    def interrupting(*args):
        spans.append(args[-1] - args[-2])
        if len(spans) == 1:
            _thread.interrupt_main()
        run(*args)

    heavy._run = interrupting
    with pytest.raises(KeyboardInterrupt):
        heavy([torch.ones(rows, 1)], rows)
    assert sum(spans) < rows / 2


@pytest.mark.parametrize("address", [-1, 5])
def test_an_address_outside_its_buffer_is_refused(address):
    builder, x = Builder(), torch.zeros(5)
    builder.declare(x)
    with pytest.raises(UncompilableError, match="does not hold"):
        builder.copy(torch.zeros(3), Entries(x, torch.tensor([0, address, 1])))


@pytest.mark.parametrize("given", [torch.ones(4, 2), torch.ones(3, 1), torch.ones(4, 1).double()])
def test_inputs_of_another_kind_are_refused(heavy, given):
    with pytest.raises(ValueError, match="other inputs"):
        heavy([given], 4)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x[(x > 0).long()], "index that varies"),
        (lambda x: x.repeat(30).gather(0, (x > 0).long()), "index that varies"),
        (lambda x: x.sort().values, "lacks aten.sort"),
        (lambda x: x.div(2, rounding_mode="floor"), "lacks aten.div"),
        (lambda x: x.half().float(), "lacks torch.float16"),
        (lambda x: torch.linalg.cholesky_ex(x.diag()).info.float(), "does not hold"),
    ],
)
def test_what_it_cannot_do_is_refused(fn, message):
    with pytest.raises(UncompilableError, match=message):
        Kernel(program_of(lambda x: [fn(x)], [torch.ones(3)]))


def recurrence(steps, width):
    def fn(x):
        for step in range(steps):
            x = (0.9 * x + step / steps).tanh()
        return x

    return Kernel(program_of(with_gradient(fn), [torch.ones(width)]))


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 40])
def test_a_longer_loop_in_python_needs_no_more_machine_code(width):
    assert recurrence(1200, width).size < 2 * recurrence(300, width).size


def test_the_work_of_compiling_is_capped(monkeypatch):
    monkeypatch.setattr(program, "MAX_STATEMENTS", 100)
    with pytest.raises(UncompilableError, match="too many operations"):
        recurrence(50, 1)
    monkeypatch.setattr(program, "MAX_BYTES", 1000)
    with pytest.raises(UncompilableError, match="too large"):
        program_of(lambda x: [x * torch.arange(500.0)], [torch.ones(1)])
