"""The panels, and the CPU time and memory that one contender takes on one of them."""

import math
import multiprocessing
import resource
import signal
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from panelhet.simulation import Design
from tests.benchmarks.contenders import CONTENDERS

# Seconds to spend on repeats. The first call pays for fresh memory, so the next is worth more.
_ENOUGH, _WORTH_A_SECOND = 0.6, 2.5


@dataclass(frozen=True)
class Case:
    """A panel and a model.

    ``spell`` is each entity's number of periods, if not all. An entity's kind is drawn anew after
    ``tenure`` periods on average.
    """

    n: int
    t: int
    n_factors: int | None = None
    design: str = "normal"
    missing: float = 0
    spell: int = 0
    n_kinds: int = 0
    tenure: int = 1
    formula: str = "y ~ x"
    weights: str | None = None
    trends: int = 0
    absorb: str | None = None

    def __str__(self):
        return f"{self.n:,} by {self.t:,}" + (f", {self.n_factors}" if self.n_factors else "")

    def but(self, **changes):
        return replace(self, **changes)


@lru_cache(maxsize=1)
def frame_of(case):
    """Draw the panel, with those further columns that the model names."""
    rng = np.random.default_rng(0)
    design = Design.named(case.design, n_entities=case.n, n_periods=case.t, missing=case.missing)
    frame = design.draw(rng)
    if case.spell:
        since = frame["time"] - rng.integers(case.t - case.spell + 1, size=case.n)[frame["entity"]]
        frame = frame[(since >= 0) & (since < case.spell)].copy()
    if case.n_kinds:
        frame["kind"] = rng.integers(case.n_kinds, size=len(frame))
    if case.tenure > 1:
        moves = (rng.random(len(frame)) < 1 / case.tenure) | (frame["entity"].diff() != 0)
        frame["kind"] = frame["kind"].where(moves).ffill().astype(int)
    if case.weights:
        frame[case.weights] = rng.uniform(0.5, 2, len(frame))
    if "instrument" in case.formula:
        frame["instrument"] = frame["x"] + rng.standard_normal(len(frame))
    if "region" in (case.absorb or ""):
        frame["region"] = frame["entity"] % 9
    return frame


@dataclass(frozen=True)
class Timing:
    seconds: float
    beta: float

    def __str__(self):
        return show(self.seconds) + ", not converged" * math.isnan(self.beta)


def show(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


class _OutOfTime(BaseException):
    """No library's own handlers catch this."""


@contextmanager
def _capped(seconds):
    def stop(*_):
        raise _OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@cache
def measure(name, case, cap=0, least=1):
    return best_time(CONTENDERS[name](frame_of(case), case), cap, least)


def best_time(call, cap=0, least=1):
    """Return the best of at ``least`` so many calls, or None if one outlasts ``cap`` seconds."""
    times = []
    with threadpool_limits(1):
        while len(times) < least or sum(times) < (_ENOUGH if times[1:] else _WORTH_A_SECOND):
            start = time.process_time()
            try:
                with _capped(cap):
                    beta = call()
            except _OutOfTime:
                return None
            times.append(time.process_time() - start)
    return Timing(min(times), float(beta))


@cache
def peak_bytes(name, case):
    return _peak(CONTENDERS[name](frame_of(case), case))


def peak_in_frames(call, frame):
    return _peak(call) / frame.memory_usage().sum()


def _peak(call):
    """Return the most bytes that a call holds at once in arrays and objects."""
    tracemalloc.start()
    with threadpool_limits(1):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def alone(name, case):
    """Return the timing of one call in a new process, and the most bytes that the process held."""
    # A process that is forked or spawned from this one would inherit its record.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_once, name, frame_of(case), case).result()


def _once(name, frame, case):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        start = time.process_time()
        beta = CONTENDERS[name](frame, case)()
        timing = Timing(time.process_time() - start, float(beta))
    unit = 1 if sys.platform == "darwin" else 1024
    return timing, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
