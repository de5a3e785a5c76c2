"""Timing and reporting for the benchmarks."""

import subprocess
import sys
import time
import tracemalloc


def best_times(calls, repeats=5):
    """Each call's least time, the calls taking turns so that the machine's noise hits all alike."""
    times = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def peak_allocation(call):
    """The most bytes that a call holds at once, its result included."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def own_peak_gb():
    """This process's peak resident memory. getrusage would count its parent's too."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
        )


def in_new_process(code):
    """Run Python code alone; returns the seconds it took and its peak resident memory in GB."""
    code += "\nfrom tests.benchmarks.tools import own_peak_gb; print(own_peak_gb())"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    )
    return time.perf_counter() - start, float(done.stdout.split()[-1])


def report(name, value, *, at_least=None, at_most=None):
    goal = ""
    if at_least is not None or at_most is not None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        limits = [
            f"{sign} {limit:g}"
            for sign, limit in ((">=", at_least), ("<=", at_most))
            if limit is not None
        ]
        goal = f"   target {' and '.join(limits)}: {'met' if met else 'MISSED'}"
    print(
        f"  {name:<62}{value:>10.4g}{goal}"
        if isinstance(value, float)
        else f"  {name:<62}{value!s:>10}{goal}",
        flush=True,
    )


def run(sections):
    """Run the sections named on the command line, or all."""
    for section in sections:
        if len(sys.argv) == 1 or section.__name__ in sys.argv[1:]:
            print(f"{section.__name__}: {section.__doc__}", flush=True)
            section()
