"""A function of draws that compiles itself, checks that, and gives way to torch if it must."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..recording.recorded import Recorded, plainly, runs_plainly
from ..recording.tape import Operation, Tape, name_of, tensors_in
from ..util.work import spend
from .kernel import Kernel
from .lowering import PRODUCTS, Stages, lower
from .program import Program, UncompilableError

#: Which calls are compared with the function: some early ones, and then one in so many. A plain
#: call costs as much as hundreds of compiled ones.
_EARLY_CHECKS, _CHECK_EVERY = (0, 8, 128), 2048
#: A comparison takes this many rows, or fewer if it would otherwise handle more numbers than this.
_CHECKED_ROWS, _CHECKED_NUMBERS = 8, 2**22
#: Relative to a row's largest entry. Sums run in another order than torch's.
_TOLERANCE = 1e-4
#: A larger difference passes if torch's own results are as unsteady, as in a chaotic recurrence or
#: where large terms cancel. The inputs are moved by these multiples of their rounding, and the
#: difference may be so many times the changes that follow.
_NUDGES, _LEEWAY = (-32, 8, 24), 8
#: Beyond this, a log density only says that a draw is impossible.
_HOPELESS = 1e12

#: In counted seconds. For one draw, torch takes these for a call, for a number, and for a
#: multiplication inside a matrix product. Compiled code takes the last for either of the two.
_PER_CALL, _PER_NUMBER, _PER_MULTIPLICATION, _IN_LANES = 1e-7, 0.5e-9, 0.03e-9, 0.12e-9
#: Compiling takes these for each operation on the tape, and for each instruction.
_TO_LOWER, _TO_ASSEMBLE = 250e-6, 30e-6


class Compiled:
    """Calls machine code in the place of ``fn``, or else replays torch's own operations.

    :param fn: Takes tensors with a row for each draw, and gives a log density and perhaps other
        tensors for each. A draw's results must not depend on the other draws.
    :param state: The other tensors that change between calls, in place.
    :param num_summed: So many of the last results are sums over the draws.
    :param worthwhile: Asked before anything is compiled or recorded.
    """

    #: Only a ``CompiledLoop`` has these.
    times = 1
    shared: Sequence[Tensor] = ()

    def __init__(
        self,
        fn: Callable[..., list[Tensor]],
        state: Sequence[Tensor] = (),
        *,
        num_summed: int = 0,
        worthwhile: Callable[[], bool] = lambda: True,
    ) -> None:
        self.fn, self.state, self.worthwhile = fn, list(state), worthwhile
        self.program: Program | None = None
        self.kernel: Kernel | None = None
        self._first_kernel: Kernel | None = None
        #: Why it stays with torch; empty unless it does.
        self.refusal = ""
        #: What serves in that case, for each shape of the inputs.
        self.recordings: dict[tuple[torch.Size, ...], Recorded] = {}
        self._num_summed, self._calls, self._checked_rows = num_summed, 0, 2
        self._dtypes: list[torch.dtype] = []

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if runs_plainly():
            return self.fn(*inputs)
        if Tape.running:  # to a recording, this is a single step
            return Tape.running[-1].call_unseen(self, inputs, self.state)
        return self._run(inputs) if self._prepare(inputs) else self._by_torch(inputs)

    def first_result(self, *inputs: Tensor) -> Tensor | None:
        """Work out only the log density, if there is machine code for that."""
        if runs_plainly() or Tape.running or not self._prepare(inputs):
            return None
        assert self.program is not None
        if self._first_kernel is None:
            self._first_kernel = Kernel(
                self.program._replace(outputs=self.program.outputs[:1]), [()]
            )
        spend(self._first_kernel.seconds(len(inputs[0])))
        return self._first_kernel([*inputs, *self.state], len(inputs[0]))[0]

    def _prepare(self, inputs: Sequence[Tensor]) -> bool:
        """Compile or check if that is due, and say whether the kernel can take these inputs."""
        if not self.refusal and (self._calls in _EARLY_CHECKS or not self._calls % _CHECK_EVERY):
            try:
                self._check(inputs)
            except UncompilableError as error:
                self.program, self.kernel, self.refusal = None, None, str(error)
        self._calls += self.kernel is not None
        return self._can_run(inputs)

    def _can_run(self, inputs: Sequence[Tensor]) -> bool:
        return self.kernel is not None and [x.dtype for x in inputs] == self._dtypes

    def _run(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        assert self.kernel is not None
        rows = inputs[0].shape[0]
        spend(self.kernel.seconds(rows, self.times))
        found = self.kernel([*inputs, *self.state], rows, self.times)
        own = len(found) - self._num_summed
        return found[:own] + [x.sum(0) for x in found[own:]]

    def _by_torch(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        if not self.refusal:  # no draw so far has given finite results
            return self._plain(inputs)
        if (shapes := tuple(x.shape for x in inputs)) not in self.recordings:
            self.recordings[shapes] = Recorded(self.fn, self.state, worthwhile=self.worthwhile)
        return self.recordings[shapes](*inputs)

    def _plain(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with plainly():
            return self.fn(*inputs)

    def _check(self, inputs: Sequence[Tensor]) -> None:
        """Compare the kernel with the function on some rows, and compile it if there is none."""
        if not self.worthwhile():
            raise UncompilableError("no recording was wanted or possible")
        if not all(x.is_cpu for x in (*inputs, *self.state)):
            raise UncompilableError("it does not run on the CPU")
        if not all(x.is_floating_point() for x in inputs):
            raise UncompilableError("its rows vary, as Pyro subsamples them")
        count = len(inputs[0])
        wanted = min(count, self._checked_rows)
        rows = [(self._calls + n * count // wanted) % count for n in range(wanted)]
        plain = self._plain(some := [x.detach()[rows] for x in inputs])
        if self.kernel is None:
            if not (is_finite := plain[0].isfinite()).any():  # a failure may take a short cut
                self._checked_rows = 2 * wanted
                return
            row = int(is_finite.int().argmax())
            self._compile([x[row : row + 1].clone() for x in some])
        if self._can_run(some) and not self._agrees(some, plain):
            raise UncompilableError("its compiled results differed from Pyro's")

    def _compile(self, example: list[Tensor]) -> None:
        varying = [x.detach() for x in (*example, *self.state)]
        try:
            stages, outputs = self._trace(example, varying)
            calls = [*stages.before, *stages.repeated, *stages.after]
            spend(len(calls) * _TO_LOWER)
            numbers = self._check_cost(calls)
            with torch.no_grad():
                program = lower(stages, varying, outputs, self.shared)
            own = len(outputs) - self._num_summed
            shapes = [x.shape[place < own :] for place, x in enumerate(outputs)]
            self.kernel, self.program = Kernel(program, shapes), program
        # The model may raise, or use an operator in a way that we have not foreseen.
        except Exception as error:
            raise UncompilableError(str(error).partition("\n")[0] or repr(error)) from error
        self._checked_rows = max(2, min(_CHECKED_ROWS, _CHECKED_NUMBERS // numbers))
        self._dtypes = [x.dtype for x in example]
        spend(self.kernel.size * _TO_ASSEMBLE)

    def _trace(self, example: list[Tensor], varying: list[Tensor]) -> tuple[Stages, list[Tensor]]:
        with Tape() as tape:
            outputs = self._plain(example)
        outputs = [x.detach() for x in outputs]
        return Stages(tape.essential_calls(varying, outputs)), outputs

    def _check_cost(self, calls: list[Operation]) -> int:
        """Refuse calls that torch would make sooner. Give the numbers that they handle."""
        numbers = products = 1
        for call in calls:
            largest = max((x.numel() for x in tensors_in([call.args, call.results])), default=0)
            if name_of(call) in (*PRODUCTS, "addmm", "addmv", "baddbmm"):
                products += call.results[0].numel() * call.args[-2].shape[-1]
            elif name_of(call).startswith(("linalg_chol", "linalg_solve", "cholesky")):
                products += largest * call.args[0].shape[-1]
            numbers += call.results[0].numel() if call.results else largest
        by_torch = len(calls) * _PER_CALL + numbers * _PER_NUMBER + products * _PER_MULTIPLICATION
        if by_torch < (numbers + products) * _IN_LANES:
            raise UncompilableError("torch is quicker at its large matrix products")
        return numbers

    def _agrees(self, inputs: list[Tensor], plain: list[Tensor]) -> bool:
        gaps = self._gaps(self._run(inputs), plain)
        if all((gap <= _TOLERANCE).all() for gap in gaps):
            return True
        leeways = [torch.full_like(gap, _TOLERANCE) for gap in gaps]
        for side in _NUDGES:
            nudged = [x + side * torch.finfo(x.dtype).eps * (1 + x.abs()) for x in inputs]
            changes = self._gaps(self._plain(nudged), plain)
            leeways = [
                leeway + _LEEWAY * change for leeway, change in zip(leeways, changes, strict=True)
            ]
        return all((gap <= leeway).all() for gap, leeway in zip(gaps, leeways, strict=True))

    def _gaps(self, found: list[Tensor], plain: list[Tensor]) -> list[Tensor]:
        """Give each result's relative difference in each row. An impossible draw has no others."""
        is_possible, gaps = plain[0].abs() < _HOPELESS, []
        for place, pair in enumerate(zip(found, plain, strict=True)):
            counts = is_possible if place else torch.ones_like(is_possible)
            if place >= len(plain) - self._num_summed:
                counts = counts.all().unsqueeze(0)
            if pair[1].numel():
                ours, theirs = (_bounded(x.reshape(len(counts), -1), not place) for x in pair)
                gaps.append(counts * (ours - theirs).abs().amax(-1) / (1 + theirs.abs().amax(-1)))
        return gaps


def _bounded(x: Tensor, is_density: bool) -> Tensor:
    bounded = x.detach().double().nan_to_num(-_HOPELESS).clamp(-_HOPELESS, _HOPELESS)
    return bounded.where(bounded < _HOPELESS, -_HOPELESS) if is_density else bounded
