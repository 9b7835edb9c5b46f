"""The paper's four logistic regressions at rank 3, and with a dense correlation."""

from functools import partial

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula

from .common import header, logistic_problem, row
from .paper_variants import VARIANTS, variant, worst_fit

PUBLISHED = {
    "spam": [-828.15, -824.28, -827.96, -824.02, -828.69, -824.60],
    "ionosphere": [-103.98, -100.39, -104.39, -100.95, -106.26, -102.46],
    "krkp": [-386.39, -386.68, -386.86, -384.98, -390.33, -386.80],
    "mushroom": [-126.31, -124.06, -127.93, -124.21, -132.15, -129.15],
}


def main() -> None:
    problems = {data: logistic_problem(data) for data in PUBLISHED}
    header("ELBO: ours (published)", ["", *PUBLISHED])
    for index, name in enumerate(list(VARIANTS)[2:]):
        cells = []
        for data, problem in problems.items():
            bound, _ = worst_fit(problem, partial(variant, name, problem.model, 3))
            cells.append(f"{bound:.1f} ({PUBLISHED[data][index]:.1f})")
        row(name, *cells)
    for kind in (AutoGaussianCopula, AutoSkewNormalCopula):
        cells = []
        for problem in problems.values():
            bound, _ = worst_fit(problem, partial(kind, problem.model, rank="full"))
            cells.append(f"{bound:.1f}")
        row(f"full, {kind.base_name}", *cells)


if __name__ == "__main__":
    main()
