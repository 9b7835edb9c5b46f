"""Count what a computation costs, and hold it to a budget.

Costs are in seconds of a typical core, but they are counted and never timed. So a seed fixes where
a budget runs out, however busy the machine is.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode
from tqdm.auto import tqdm

#: For one call of a torch function in a Pyro program, with its gradient and the Python around it.
_PER_CALL = 25e-6
#: For each number that such a call gives or takes.
_PER_NUMBER = 2e-9
#: So many multiplications of a matrix product take as long as handling one number. Up to the
#: second count, the product's other costs cover them.
_MULTIPLICATIONS_PER_NUMBER, _FEW_MULTIPLICATIONS = 16, 2**22
#: ``vmap`` turns a convolution into a grouped one, which is this many times as slow.
_IN_A_CONVOLUTION = 2
_PRODUCTS = ("matmul", "linear", "mm", "bmm", "addmm", "baddbmm")
_FACTORISATIONS = ("cholesky", "solve", "lu", "inv_", "inverse", "logdet", "slogdet", "eig", "svd")
#: ``vmap`` makes a call this many times as dear, and a replay this many.
_UNDER_VMAP, _IN_A_REPLAY = 1.7, 0.25
#: Progress shows once the work has taken this many seconds.
_PATIENCE = 2.0


class Cost(NamedTuple):
    """What one run of a function does."""

    calls: int = 0
    numbers: int = 0

    def plain(self, draws: int = 1) -> float:
        """The seconds for its gradient at some draws, one after another."""
        return draws * (self.calls * _PER_CALL + self.numbers * _PER_NUMBER)

    def at_once(self, draws: int) -> float:
        return self.calls * _PER_CALL * _UNDER_VMAP + draws * self.numbers * _PER_NUMBER

    def replayed(self, draws: int) -> float:
        return self.calls * _PER_CALL * _IN_A_REPLAY + draws * self.numbers * _PER_NUMBER


class Counter(TorchFunctionMode):
    """Counts the calls of torch's functions that give a tensor."""

    cost = Cost()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor):
            # A view or an index reads only a little of its input.
            is_cheap = result._base is not None or func is Tensor.__getitem__
            read = () if is_cheap else (x.numel() for x in args if isinstance(x, Tensor))
            numbers = max([0 if result._base is not None else result.numel(), *read])
            numbers += numbers_in_products(func.__name__, args, result)
            self.cost = Cost(self.cost.calls + 1, self.cost.numbers + numbers)
        return result


def numbers_in_products(name: str, args: Sequence[Any], result: Tensor) -> int:
    """Count a large matrix product, convolution or factorisation as so many numbers handled.

    :param name: Of one of torch's functions or operators.
    """
    name, tensors = name.strip("_"), [x for x in args if isinstance(x, Tensor) and x.dim()]
    count = 0
    if name == "convolution_backward":
        count = 2 * _IN_A_CONVOLUTION * tensors[0].numel() * tensors[2][0].numel()
    elif name.startswith("conv") and len(tensors) > 1:
        count = _IN_A_CONVOLUTION * result.numel() * tensors[1][0].numel()
    elif name in _PRODUCTS and len(tensors) > 1:
        count = result.numel() * tensors[name.startswith(("add", "badd"))].shape[-1]
    elif f"{name}_".removeprefix("linalg_").startswith(_FACTORISATIONS) and tensors:
        is_solved = name.endswith(("solve_triangular", "cholesky_solve", "lu_solve"))
        count = (result if is_solved else tensors[0]).numel() * tensors[0].shape[-1]
    return count // _MULTIPLICATIONS_PER_NUMBER if count > _FEW_MULTIPLICATIONS else 0


class OutOfWork(BaseException):
    """Raised when a budget runs out. It must get past whatever catches a model's errors."""


class Budget:
    """Counts what ``spend`` is told while it is entered, and shows its progress if that is slow."""

    def __init__(self, seconds: float, label: str = "", spent: float = 0.0) -> None:
        self.seconds, self.label, self.spent = seconds, label, spent
        self._stop = math.inf
        self._bar: tqdm | None = None

    def __enter__(self) -> "Budget":
        self._token = _ACTIVE.set(self)
        if self.label and self.seconds < math.inf:
            layout = "{desc}: {percentage:3.0f}% of its budget |{bar}| {elapsed}"
            options = {"delay": _PATIENCE, "mininterval": _PATIENCE / 4, "bar_format": layout}
            self._bar = tqdm(desc=self.label, total=1.0, leave=False, **options)
        return self

    def __exit__(self, *args: Any) -> None:
        _ACTIVE.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    @property
    def used(self) -> float:
        """The share that has been spent."""
        return self.spent / self.seconds

    def affords(self, seconds: float, share: float) -> bool:
        """Whether this much more would stay within that share of the budget."""
        return self.spent + seconds <= share * self.seconds

    @contextmanager
    def stopping_at(self, share: float) -> Iterator[None]:
        """Make ``spend`` raise :class:`OutOfWork` past that share of the budget."""
        earlier, self._stop = self._stop, share * self.seconds
        try:
            yield
        finally:
            self._stop = earlier

    def spend(self, seconds: float) -> None:
        if self.spent + seconds > self._stop:
            raise OutOfWork
        self.spent += seconds
        if self._bar is not None:
            self._bar.update(min(1.0, self.used) - self._bar.n)


_ACTIVE: ContextVar[Budget | None] = ContextVar("budget", default=None)


def active_budget() -> Budget | None:
    return _ACTIVE.get()


def spend(seconds: float) -> None:
    """Count some work against the budget, if there is one. Call it before that work."""
    if (budget := _ACTIVE.get()) is not None:
        budget.spend(seconds)
