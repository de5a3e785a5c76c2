"""A wide survey as ACT has it: ``python -m tests.benchmarks.wide``."""
