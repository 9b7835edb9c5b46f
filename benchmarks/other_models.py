"""The structured guide on other models: against NUTS, and against the flat guide."""

import argparse

from pyro.infer import MCMC, NUTS

from examples import datasets
from examples.reference_models import REFERENCE_MODELS
from examples.simulated import simulated_hierarchies, simulated_sparse_regression
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, refine

from .common import Problem, header, logistic_problem, row, start, timed_fit
from .references import summarize, worst_margin

GUIDES = [AutoGaussianCopula, AutoStructuredCopula]


def against_nuts() -> None:
    header("Worst margin against Pyro's NUTS", ["model", "flat", "structured", "then refine"])
    for name, (model, args) in simulated_hierarchies().items():
        start()
        kernel = NUTS(model, jit_compile=True, ignore_jit_warnings=True)
        mcmc = MCMC(kernel, 4000, 300, disable_progbar=True)
        mcmc.run(*args)
        reference, draws = summarize(mcmc.get_samples()), []
        for kind in GUIDES:
            guide = kind(model)
            timed_fit(Problem(model, args), guide)
            draws.append(guide.sample_posterior(8000))
        draws.append(refine(model, guide, *args, num_samples=8000, progress_bar=False).samples)
        row(name, *(worst_margin(each, reference) for each in draws))


def against_flat() -> None:
    problems = {"sparse regression": Problem(*simulated_sparse_regression())}
    for name, model in REFERENCE_MODELS.items():
        problems[name] = Problem(model, (datasets.reference_posterior(name)[0],))
    problems |= {name: logistic_problem(name) for name in datasets.REGRESSIONS}
    header("ELBO after fit", ["model", "flat", "structured", "gain"])
    for name, problem in problems.items():
        bounds = []
        for kind in GUIDES:
            start()
            guide = kind(problem.model)
            timed_fit(problem, guide)
            bounds.append(diagnose(problem.model, guide, *problem.args).elbo)
        row(name, *bounds, bounds[1] - bounds[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=["nuts", "flat"])
    {"nuts": against_nuts, "flat": against_flat}[parser.parse_args().peer]()
