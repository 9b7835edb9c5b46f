"""Correlation matrices, known only through their products with vectors."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import torch
from torch import Tensor

from ...util.devices import precise
from ...util.limits import LIMITS


class Scorable(Protocol):
    """What a correlation needs of the distribution that it belongs to."""

    def unmixed(self) -> "Scorable": ...

    def log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]: ...


class Correlation(ABC):
    """An m-by-m correlation matrix ``R = M M'``, where ``M`` mixes independent noise.

    Vectors lie along the last dimension and may be batched; the matrix itself is not.
    """

    #: The number of independent normals that :meth:`mix` takes.
    noise_dim: int
    #: The length of each row of ``M`` before it is normalised; its diagonal entry is then 1.
    row_norms: Tensor

    @abstractmethod
    def mix(self, noise: Tensor) -> Tensor:
        """``M noise``, which has correlation ``R`` for standard normal noise."""

    @abstractmethod
    def mix_transposed(self, x: Tensor) -> Tensor:
        """``M' x``."""

    @abstractmethod
    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``inv(R) x`` and ``x' inv(R) x``."""

    @abstractmethod
    def half_log_det(self) -> Tensor:
        """``log(det(R)) / 2``."""

    @abstractmethod
    def precision_diagonal(self) -> Tensor:
        """The diagonal of ``inv(R)``."""

    def root(self, x: Tensor) -> Tensor:
        """``A x`` for a square ``A`` with ``A A' = R``."""
        return self.mix(x)

    def root_transposed(self, x: Tensor) -> Tensor:
        """``A' x`` for the ``A`` of :meth:`root`."""
        return self.mix_transposed(x)

    def root_factors(self) -> tuple[Tensor, Tensor]:
        """Two matrices for which :meth:`root` is ``(I + left @ right) x / row_norms``."""
        raise NotImplementedError

    def blocks(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """These rows and columns of ``R`` and of ``inv(R)``, in float64."""
        raise NotImplementedError

    def score_draw(self, base: Scorable, x: Tensor, unmixed: Tensor) -> tuple[Tensor, Tensor]:
        """The base's log density and score at ``x = mix(unmixed)``, by the more accurate route."""
        return base.log_prob_and_score(x)


class IndependentCorrelation(Correlation):
    """The identity matrix.

    :param like: A vector that gives the size, dtype and device.
    """

    def __init__(self, like: Tensor) -> None:
        self.noise_dim = like.shape[-1]
        self.row_norms = like.new_ones(()).expand(self.noise_dim)

    def mix(self, noise: Tensor) -> Tensor:
        return noise

    def mix_transposed(self, x: Tensor) -> Tensor:
        return x

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x, x.square().sum(-1)

    def half_log_det(self) -> Tensor:
        return self.row_norms.new_zeros(())

    def precision_diagonal(self) -> Tensor:
        return self.row_norms

    def blocks(self, index: Tensor) -> tuple[Tensor, Tensor]:
        eye = precise(self.row_norms[index]).diag()
        return eye, eye


class DenseCorrelation(Correlation):
    """Any correlation matrix: that of ``(I + L)(I + L)'``.

    :param lower: An m-by-m matrix. ``L`` is its part below the diagonal; the rest is ignored.
    """

    def __init__(self, lower: Tensor) -> None:
        if lower.dim() != 2 or lower.shape[0] != lower.shape[1]:
            raise ValueError(f"lower must be one square matrix, but has shape {lower.shape}.")
        self.noise_dim = lower.shape[0]
        eye = torch.eye(self.noise_dim, dtype=lower.dtype, device=lower.device)
        self._triangle = lower.tril(-1) + eye
        self.row_norms = (self._triangle * self._triangle).sum(-1).sqrt()

    def mix(self, noise: Tensor) -> Tensor:
        return noise @ self._triangle.mT / self.row_norms

    def mix_transposed(self, x: Tensor) -> Tensor:
        return (x / self.row_norms) @ self._triangle

    def score_draw(self, base: Scorable, x: Tensor, unmixed: Tensor) -> tuple[Tensor, Tensor]:
        # If the matrix is nearly singular, unmixing the rounded value gives a wrong density.
        log_prob, score = base.unmixed().log_prob_and_score(unmixed)
        return log_prob - self.half_log_det(), self.unmix_transposed(score)

    def root_factors(self) -> tuple[Tensor, Tensor]:
        return self._triangle.tril(-1), self._triangle.triu()

    def unmix_transposed(self, x: Tensor) -> Tensor:
        """``inv(M') x``, kept finite however singular ``M`` is."""
        rows = x.reshape(-1, self.noise_dim)
        solved = torch.linalg.solve_triangular(self._triangle, rows, upper=False, left=False)
        solved = solved.nan_to_num(0.0).clamp(-LIMITS.max_gradient, LIMITS.max_gradient)
        return (solved * self.row_norms).reshape(x.shape)

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Substitution can amplify rounding errors row by row, so it runs in float64.
        triangle = precise(self._triangle)
        columns = precise((x * self.row_norms).reshape(-1, self.noise_dim).mT)
        white = torch.linalg.solve_triangular(triangle, columns, upper=False)
        solved = torch.linalg.solve_triangular(triangle.mT, white, upper=True)
        quadratic = white.square().sum(0).reshape(x.shape[:-1])
        return solved.mT.reshape(x.shape).to(x.dtype) * self.row_norms, quadratic.to(x.dtype)

    def half_log_det(self) -> Tensor:
        return -self.row_norms.log().sum()

    def precision_diagonal(self) -> Tensor:
        inverse = torch.linalg.solve_triangular(self._triangle, self.row_norms.diag(), upper=False)
        return inverse.square().sum(0)

    def blocks(self, index: Tensor) -> tuple[Tensor, Tensor]:
        root = precise(self._triangle)
        root = root / torch.linalg.vector_norm(root, dim=-1, keepdim=True)
        eye = torch.eye(self.noise_dim, dtype=root.dtype, device=root.device)
        columns = torch.linalg.solve_triangular(root, eye.index_select(-1, index), upper=False)
        return root[index] @ root[index].mT, columns.mT @ columns


_CHUNK_ROWS = 2**14


class _RowNorms(torch.autograd.Function):
    """``sqrt(1 + |row|^2)``, whose backward pass makes one m-by-k tensor; torch's makes three."""

    generate_vmap_rule = True

    @staticmethod
    def forward(factor: Tensor) -> Tensor:
        return torch.linalg.vector_norm(factor, dim=-1).hypot(factor.new_ones(()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        factor, norms = ctx.saved_tensors
        return factor * (gradient / norms).unsqueeze(-1)


class FactorCorrelation(Correlation):
    """The correlation matrix of ``I + W W'``.

    Only the k-by-k matrix ``I + W'W`` is factored, in float64, so that large and collinear
    factors keep their density in float32.

    :param factor: The m-by-k matrix ``W``.
    """

    def __init__(self, factor: Tensor) -> None:
        if factor.dim() != 2:
            raise ValueError(f"factor must be one m-by-k matrix, but has shape {factor.shape}.")
        self.factor = factor
        self.noise_dim = factor.shape[0] + factor.shape[1]
        large = not torch.jit.is_tracing() and len(factor) > _CHUNK_ROWS
        self.row_norms = _RowNorms.apply(factor) if large else _RowNorms.forward(factor)
        self._cholesky_by_grad_mode: dict[bool, Tensor] = {}

    def mix(self, noise: Tensor) -> Tensor:
        own, shared = noise.split(list(self.factor.shape), dim=-1)
        return (own + shared @ self.factor.mT) / self.row_norms

    def mix_transposed(self, x: Tensor) -> Tensor:
        x = x / self.row_norms
        return torch.cat([x, x @ self.factor], dim=-1)

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = (x * self.row_norms).reshape(-1, x.shape[-1])
        shared = torch.cholesky_solve(self._project(rows.mT), self._cholesky()).mT.to(x.dtype)
        own = torch.addmm(rows, shared, self.factor.mT, alpha=-1)
        # Woodbury's identity as a sum of squares, which cannot cancel.
        quadratic = own.square().sum(-1) + shared.square().sum(-1)
        return own.reshape(x.shape) * self.row_norms, quadratic.reshape(x.shape[:-1])

    def half_log_det(self) -> Tensor:
        shared = self._cholesky().diagonal().log().sum().to(self.factor.dtype)
        return shared - self.row_norms.log().sum()

    def precision_diagonal(self) -> Tensor:
        white = torch.linalg.solve_triangular(
            self._cholesky(), precise(self.factor.mT), upper=False
        )
        unexplained = (1 - white.square().sum(0)).to(self.factor.dtype)
        return (unexplained * self.row_norms.square()).clamp(min=1)

    def blocks(self, index: Tensor) -> tuple[Tensor, Tensor]:
        rows = precise(self.factor[index])
        eye = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        covariance = eye + rows @ rows.mT
        norms = covariance.diagonal().outer(covariance.diagonal()).sqrt()
        white = torch.linalg.solve_triangular(self._cholesky(), rows.mT, upper=False)
        return covariance / norms, (eye - white.mT @ white) * norms

    def root(self, x: Tensor) -> Tensor:
        return (x + x @ self.factor @ self._root_core().mT @ self.factor.mT) / self.row_norms

    def root_transposed(self, x: Tensor) -> Tensor:
        x = x / self.row_norms
        return x + x @ self.factor @ self._root_core() @ self.factor.mT

    def root_factors(self) -> tuple[Tensor, Tensor]:
        return self.factor @ self._root_core(), self.factor.mT

    def _root_core(self) -> Tensor:
        """Give the core of a square root.

        With ``L L' = I + W'W``, a square root of ``I + W W'`` is ``I + W inv(I + L) W'``.
        """
        cholesky = self._cholesky()
        eye = torch.eye(len(cholesky), dtype=cholesky.dtype, device=cholesky.device)
        return torch.linalg.solve_triangular(eye + cholesky, eye, upper=False).to(self.factor.dtype)

    def _project(self, columns: Tensor) -> Tensor:
        """``W' columns`` in float64, without a float64 copy of all of ``W``."""
        if len(columns) <= _CHUNK_ROWS:
            return precise(self.factor.mT) @ precise(columns)
        pairs = zip(self.factor.split(_CHUNK_ROWS), columns.split(_CHUNK_ROWS), strict=True)
        return torch.stack([precise(w.mT) @ precise(c) for w, c in pairs]).sum(0)

    def _cholesky(self) -> Tensor:
        # A factor computed under no_grad must not serve a caller who wants gradients.
        grad_mode = torch.is_grad_enabled()
        if grad_mode not in self._cholesky_by_grad_mode:
            gram = self._project(self.factor)
            # The relative term only matters once rounding has swallowed the identity.
            gram = gram + (1 + 1e-14 * gram.diagonal()).diag()
            self._cholesky_by_grad_mode[grad_mode] = torch.linalg.cholesky_ex(gram)[0]
        return self._cholesky_by_grad_mode[grad_mode]
