"""Benchmark cases, one topic a module. See `harness` for how to write one."""
