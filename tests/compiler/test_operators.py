"""Each operator and its gradient against torch, on ordinary and on extreme numbers."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from pyro_copula_guides.compiler import lowering
from pyro_copula_guides.compiler.definitions import DEFINITIONS
from pyro_copula_guides.compiler.elementwise import ELEMENTWISE
from pyro_copula_guides.compiler.kernel import Kernel
from pyro_copula_guides.recording.tape import Tape, name_of

from .helpers import assert_like_torch, both_ways, program_of, with_gradient

UNARY = """neg abs reciprocal sqrt rsqrt sign round floor ceil trunc exp exp2 expm1 log log2
log10 log1p sin cos tan asin acos atan sinh cosh asinh acosh atanh tanh sigmoid logit erf erfc
lgamma relu isnan isinf isneginf isposinf logical_not nan_to_num square clone"""
BINARY = """add sub mul div pow maximum minimum logaddexp xlogy atan2 hypot copysign lt le gt ge
eq ne logical_and logical_or logical_xor"""
BY_ENTRY = {
    **{name: lambda x, y, name=name: getattr(torch, name)(x) for name in UNARY.split()},
    **{name: getattr(torch, name) for name in BINARY.split()},
    **{f"power {n}": lambda x, y, n=n: x**n for n in (1, 2, 3, -1, -2, 0.5, -0.5, 4, 1.5)},
    "number to a power": lambda x, y: 2.5**x,
    "numbers": lambda x, y: (3 - x) / 7 + 2 * y - 1,
    "alpha": lambda x, y: torch.add(x, y, alpha=2) + torch.sub(x, y, alpha=4),
    "addcmul": lambda x, y: torch.addcmul(x, x, y, value=2) + torch.addcdiv(y, x, y),
    "lerp": lambda x, y: x.lerp(y, 0.25) + x.lerp(y, 0.75),
    "remainder": lambda x, y: x % 0.75 + x.fmod(-1.25),
    "where": lambda x, y: torch.where((x > 0) & ~(y > 1) | (x < -1), x, y),
    "masked_fill": lambda x, y: x.masked_fill(y > 0, -math.inf),
    "clamp": lambda x, y: x.clamp(-0.5, 0.5) + y.clamp_min(0.1) + y.clamp_max(0.3),
    "clamp by tensors": lambda x, y: x.clamp(min=y),
    "nan_to_num with values": lambda x, y: x.nan_to_num(1.0, 2.0, -3.0),
    "sgn": lambda x, y: x.detach().sgn(),
    "digamma": lambda x, y: x.detach().digamma(),
    "log_ndtr": lambda x, y: torch.special.log_ndtr(x) + torch.special.log_ndtr(20 * y.detach()),
    "xlog1py": torch.special.xlog1py,
    "softplus": lambda x, y: functional.softplus(x) + functional.softplus(y, 2, 3),
    "logsigmoid": lambda x, y: functional.logsigmoid(x),
    "leaky_relu": lambda x, y: functional.leaky_relu(x, 0.2),
    "cross entropy": lambda x, y: functional.binary_cross_entropy_with_logits(
        x, y, reduction="none"
    ),
    "truth values": lambda x, y: x.bool().to(x.dtype) + (y > 0) * x,
}

INDEX = torch.tensor([4, 0, 0, 2, -1, 3, 0])
PLACES = torch.tensor([[0, 2], [1, 1], [4, 0], [3, 3], [2, 0]])


def in_place(x, y):
    buffer = torch.ones(5, 5, dtype=x.dtype).mul_(3)
    before = buffer + x
    buffer[1] = y[0]
    buffer[:, 2] += x[3]
    buffer[4].zero_()
    buffer[3, :2].fill_(2.0)
    for i in range(1, 5):
        buffer[i, 0] = 0.5 * buffer[i - 1, 0].clone() + y[i, i]
    return buffer + before


def put(x, y):
    x = x.clone()
    x[torch.tensor([3, 1])] = y[:2]
    return x.index_put((INDEX[:3],), y[0], accumulate=True)


def covariance(x):
    return x @ x.mT + 5 * torch.eye(5, dtype=x.dtype)


def solves(x, y):
    factor, choices = x / 4 + 2 * torch.eye(5, dtype=x.dtype), (True, False)
    return torch.stack(
        [
            torch.linalg.solve_triangular(factor, y, upper=upper, left=left, unitriangular=unit)
            for upper in choices
            for left in choices
            for unit in choices
        ]
    )


#: Each takes two matrices of 5 by 5.
WHOLE = {
    "sums": lambda x, y: x.sum() + x.sum(0) + y.sum(-1, True) + x.mean(1) + y.mean(),
    "sum in float64": lambda x, y: x.sum(dtype=torch.float64).to(x.dtype),
    "empty sum": lambda x, y: x[:0].sum(0) + y,
    "extremes": lambda x, y: x.amax(0) + y.amin(1) + x.max() + y.min(),
    "extremes with places": lambda x, y: x.max(0).values + y.min(1, True).values * x.max(1).indices,
    "varying index": lambda x, y: x.gather(1, (y[:3, :4] > 0).long() + 2).mT,
    "mvlgamma": lambda x, y: (x.exp() + 1).mvlgamma(3),
    "any and all": lambda x, y: x * (x > 1).any(0) + y * (y > -1).all(1) + (x > 2).any(),
    "counts": lambda x, y: x * (y > 0).sum(0) + (3 * y).long(),
    "prod": lambda x, y: x.detach().prod(0) + y.detach().prod(),
    "spreads": lambda x, y: x.var(0) + y.std(1, correction=0) + x.std(),
    "norms": lambda x, y: x.norm(dim=0) + y.norm(1) + y.norm(3, dim=1),
    "logsumexp": lambda x, y: x.logsumexp(0) + y.logsumexp([0, 1]),
    "impossible logsumexp": lambda x, y: (x.detach() - math.inf).logsumexp(0),
    "softmax": lambda x, y: x.softmax(0) + y.log_softmax(-1),
    "cumsum": lambda x, y: x.cumsum(0) + y.cumsum(1) + x[:1].cumsum(0),
    "cumprod": lambda x, y: x.cumprod(1) + y.relu().cumprod(0),
    "logcumsumexp": lambda x, y: x.logcumsumexp(0),
    "index": lambda x, y: x[INDEX] + y[:, INDEX].mT + x[INDEX, INDEX.flip(0), None],
    "fixed mask": lambda x, y: x[INDEX[:5] > 0],
    "index_select": lambda x, y: x.index_select(1, INDEX[:4]),
    "gather": lambda x, y: x.gather(1, PLACES) + y.take(PLACES),
    "scatter": lambda x, y: x.scatter_add(1, PLACES, y[:, :2]) + x.scatter(1, PLACES[:, :1], 2.0),
    "index_add": lambda x, y: x.index_add(0, INDEX[:4], y[:4]),
    "index_put": put,
    "moves": lambda x, y: x.flip(0) + y.roll(2, 1) + x.tril(-1) + y.triu() + x[0].diag_embed(),
    "repeat": lambda x, y: x[0].repeat(2, 2),
    "pad": lambda x, y: functional.pad(x, [1, 2], value=1.5) + functional.pad(y, [3, 0]),
    "cat": lambda x, y: torch.cat([x, torch.ones(5, 1), y[:, :0], y.mT], 1),
    "stack": lambda x, y: torch.stack([x[1], y[:, 2], x.diagonal()], 1),
    "views": lambda x, y: x[::2, 1:].mT.reshape(-1) * y.trace() + x[2, 3],
    "expanded": lambda x, y: (x[0].expand(5, 5).exp() * 2).mT.log() * y[0, 0].expand(5).sin() + y,
    "in place": in_place,
    "products": lambda x, y: x @ y + x @ y[0] + x[0] @ y[1] + (x[None] @ y[None])[0],
    "added products": lambda x, y: torch.addmm(x[0], x, y, beta=2) + torch.addmv(x[0], x, y[1]),
    "added batches": lambda x, y: torch.baddbmm(x[None], x[None], y[None], alpha=3),
    "cholesky": lambda x, y: torch.linalg.cholesky(covariance(torch.stack([x, y]))),
    "upper cholesky": lambda x, y: torch.linalg.cholesky(covariance(x), upper=True),
    "triangular": solves,
    "cholesky_solve": lambda x, y: torch.cholesky_solve(y, torch.linalg.cholesky(covariance(x))),
}
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


def normals(*shape, dtype=torch.float32):
    return torch.randn(2, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@DTYPES
@pytest.mark.parametrize("name", BY_ENTRY)
def test_an_elementwise_operator_agrees_with_torch(name, dtype):
    assert_like_torch(BY_ENTRY[name], *2 * normals(9, 30, dtype=dtype), slack=5)
    ends = torch.tensor([-math.inf, -1e3, -2, -1, -0.5, 0, 0.5, 1, 3, 1e3, math.inf, math.nan])
    pairs = torch.cartesian_prod(ends, ends).to(dtype).mT[:, None].contiguous()
    found, plain = both_ways(lambda x, y: [BY_ENTRY[name](x, y).to(dtype)], *pairs)
    torch.testing.assert_close(found, plain, equal_nan=True)


@DTYPES
@pytest.mark.parametrize("name", WHOLE)
def test_an_operator_on_whole_tensors_agrees_with_torch(name, dtype):
    assert_like_torch(WHOLE[name], *normals(9, 5, 5, dtype=dtype), slack=2)


def test_no_operator_goes_untested():
    x, y = normals(5, 5)
    with Tape() as tape:
        for fn in [*BY_ENTRY.values(), *WHOLE.values()]:
            with_gradient(fn)(x, y)
    seen = {name_of(call).removesuffix("_") for call in tape.calls}
    seen = {name.replace("bitwise", "logical") for name in seen}
    known = {*ELEMENTWISE, *DEFINITIONS, *lowering.OPERATORS, *lowering.MOVES}
    assert known - seen <= {"_index_put_impl"}  # which only some versions of torch use


def test_a_cholesky_factor_that_does_not_exist_is_nan():
    matrices = torch.stack([torch.eye(2), torch.ones(2, 2), -torch.eye(2)])
    found, _ = both_ways(lambda x: [torch.linalg.cholesky_ex(x)[0].sum()], matrices)
    assert found[0].isnan().tolist() == [False, True, True]


def test_an_index_that_varies_out_of_range_gives_nan():
    def picked(x):
        return [x.gather(0, x[:1].long()), x.scatter_add(0, x[:1].long(), x[1:]).sum()]

    kernel = Kernel(program_of(picked, [torch.ones(3)]))
    for found in kernel([torch.tensor([[2.0, 5, 7], [3, 5, 7], [-1e9, 5, 7]])], 3):
        assert found.isnan().flatten().tolist() == [False, True, True]


def test_a_long_sum_keeps_its_precision():
    x = torch.full((1, 10**6), 0.1)
    (found,), _ = both_ways(lambda x: [x.sum()], x)
    assert float(found) == pytest.approx(1e5, rel=1e-6)


def overwritten(x, y):
    x = x.clone()
    early = x + y.flip(0)
    x[::2] = y[1::2]
    x.add_(early.flip(0))
    return x + early


ORDER = torch.randperm(60, generator=torch.Generator().manual_seed(0))
#: On vectors that are long enough to share loops, where the order of reads and writes matters.
LINKS = [
    lambda x, y: x + y,
    lambda x, y: x.tanh() * y,
    lambda x, y: x.sin() - y.mean(),
    lambda x, y: torch.where(ORDER > 20, x, y),
    lambda x, y: x[ORDER] + y[ORDER // 7],
    lambda x, y: x.cumsum(0) / 9 + y.flip(0),
    lambda x, y: x.index_add(0, ORDER // 3, y),
    lambda x, y: torch.cat([x[25:], y[:25]]),
    lambda x, y: (x.view(2, 30).softmax(0) * y[:30]).view(-1),
    lambda x, y: (x.view(30, 2) @ y[:4].view(2, 2).tanh()).view(-1),
    lambda x, y: x[3].expand(60).cos() * y,
    lambda x, y: x.view(6, 10).mT.reshape(-1) + y.logsumexp(0),
    overwritten,
]


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(LINKS), st.integers(0, 99)), min_size=2, max_size=14))
def test_a_random_program_agrees_with_torch(links):
    def program(*values):
        for link, other in links:
            values = (*values, link(values[-1], values[other % len(values)]))
        return values[-1] + values[len(values) // 2]

    assert_like_torch(program, *normals(3, 60, dtype=torch.float64), slack=1000)
