"""Compile a function of one draw, with no check and no way back to torch."""

import torch

from pyro_copula_guides.compiler.kernel import Kernel
from pyro_copula_guides.compiler.lowering import Stages, lower
from pyro_copula_guides.recording.tape import Tape


def program_of(fn, example):
    example = [x.clone() for x in example]
    with Tape() as tape:
        outputs = [x.detach() for x in fn(*example)]
    with torch.no_grad():
        return lower(Stages(tape.essential_calls(example, outputs)), example, outputs)


def both_ways(fn, *inputs, processor=None, example=None):
    """The compiled results and torch's, each with a row for each row of the inputs."""
    kernel = Kernel(program_of(fn, example or [x[0] for x in inputs]), processor=processor)
    rows = [fn(*(x.clone() for x in row)) for row in zip(*inputs, strict=True)]
    plain = [torch.stack(each).detach() for each in zip(*rows, strict=True)]
    found = kernel(inputs, len(inputs[0]))
    return [x.view_as(like) for x, like in zip(found, plain, strict=True)], plain


def with_gradient(fn):
    """Its value, and the gradients of a sum in which each entry has another weight."""

    @torch.enable_grad()
    def differentiated(*inputs):
        inputs = [x.detach().requires_grad_() for x in inputs]
        value = fn(*inputs)
        if not value.requires_grad:
            return [value.to(inputs[0].dtype)]
        weights = torch.linspace(0.5, 1.5, value.numel(), dtype=value.dtype).view(value.shape)
        return [value, *torch.autograd.grad(value, inputs, weights, materialize_grads=True)]

    return differentiated


def assert_like_torch(fn, *inputs, slack=1, **options):
    tolerance = slack * (2e-5 if inputs[0].dtype == torch.float32 else 1e-12)
    found, plain = both_ways(with_gradient(fn), *inputs, **options)
    torch.testing.assert_close(found, plain, rtol=tolerance, atol=tolerance, equal_nan=True)
