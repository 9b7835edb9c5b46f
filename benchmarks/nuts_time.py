"""The time of Pyro's NUTS, 1,000 warm-up and 1,000 draws, to set the other times against."""

import time

from pyro.infer import MCMC, NUTS

from pyro_copula_guides import init_to_typical

from .common import LOGISTIC, header, logistic_problem, row, start


def main() -> None:
    header("Pyro's NUTS", ["data", "seconds"])
    for name in LOGISTIC:
        model, args = logistic_problem(name)
        start()
        began = time.perf_counter()
        MCMC(NUTS(model, init_strategy=init_to_typical), 1000, 1000, disable_progbar=True).run(
            *args
        )
        row(name, round(time.perf_counter() - began))


if __name__ == "__main__":
    main()
