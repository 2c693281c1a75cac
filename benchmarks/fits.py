"""The processor time of a fit by the number of residuals: python -m benchmarks.fits"""

import time
from functools import partial

import numpy as np

from scipy_nlpqlp import fit

# A decay, two peaks and a line.
TRUTH = np.array([2, 8, 1, 0.3, 0.05, 1.5, 0.7, 0.1, 0.2, 0.3])


def misfit(x: np.ndarray, times: np.ndarray, data: np.ndarray | float) -> np.ndarray:
    peaks = sum(x[i] * np.exp(-(((times - x[i + 1]) / x[i + 2]) ** 2)) for i in (2, 5))
    return x[0] * np.exp(-x[1] * times) + peaks + x[8] + x[9] * times - data


def main() -> None:
    for count in (1_000, 100_000, 1_000_000):
        times = np.linspace(0, 1, count)
        data = misfit(TRUTH, times, -0.01 * np.random.default_rng(0).normal(size=count))
        for norm in (2, 1, np.inf):
            started = time.process_time()
            result = fit(partial(misfit, times=times, data=data), 1.1 * TRUTH, norm=norm)
            seconds = time.process_time() - started
            print(f"{count:>9,} residuals, norm {norm}: {seconds:.2f} s, {result.message}")


if __name__ == "__main__":
    main()
