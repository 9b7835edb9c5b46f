"""Rerun everything in docs/performance.md."""

from . import nuts_time, scaling, step_time, time_to_answer

if __name__ == "__main__":
    # Scaling goes first: on Linux, a child process inherits its parent's peak memory.
    for benchmark in (scaling, step_time, time_to_answer, nuts_time):
        benchmark.main()
