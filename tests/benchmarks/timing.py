"""Times one contender on one panel, in a process of its own and under a cap."""

import multiprocessing
import os
import resource
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

from panelhet.simulation import Design
from tests.benchmarks.contenders import CONTENDERS

THREAD_SETTINGS = [
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
]


@dataclass(frozen=True)
class Case:
    n: int
    t: int
    n_factors: int
    missing: float = 0
    n_dummies: int = 0

    def __str__(self):
        return f"{self.n:,} by {self.t:,}, {self.n_factors}"

    def frame(self):
        rng = np.random.default_rng(0)
        design = Design.named("normal", n_entities=self.n, n_periods=self.t, missing=self.missing)
        frame = design.draw(rng)
        if self.n_dummies:
            frame["kind"] = rng.integers(self.n_dummies + 1, size=len(frame))
        return frame


@dataclass(frozen=True)
class Timing:
    seconds: float
    beta: float
    memory: float  # the call's peak, over the size of the frame
    process_gb: float


def _work(name, case, trace, pipe):
    warnings.simplefilter("ignore")
    frame = case.frame()
    call = CONTENDERS[name](frame, case.n_factors)
    pipe.send("ready")
    times = []
    while (
        not times or (sum(times) < 1.5 and len(times) < 50) or (len(times) < 3 and sum(times) < 8)
    ):
        start = time.perf_counter()
        beta = call()
        times.append(time.perf_counter() - start)
        pipe.send("done")
    peak = 0
    if trace:
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1] / frame.memory_usage().sum()
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    pipe.send(Timing(min(times), float(beta), peak, process))


@cache
def measure(name, case, *, one_thread=True, cap=None, trace=False, turn=0):
    """Return the best of several calls, or None if the first one outlasts ``cap`` seconds.

    A measurement is made once; another ``turn`` makes it again.
    """
    for setting in THREAD_SETTINGS:
        os.environ.pop(setting, None)
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1") if one_thread else {})
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(name, case, trace, sender))
    process.start()
    sender.close()
    try:
        message = receiver.recv()
        if not receiver.poll(cap):
            return None
        while not isinstance(message, Timing):
            message = receiver.recv()
        process.join()
        return message
    finally:
        process.kill()
        process.join()
