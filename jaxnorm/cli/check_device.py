"""jaxnorm check-device"""

import argparse
from itertools import chain, starmap

HELP = "check a GPU's or TPU's results against the CPU's, and print the timings"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kernels-only", action="store_true", help="leave out the experiments")


def run(args: argparse.Namespace) -> int:
    import jax

    from jaxnorm.experiments.device_check import cases, compare_kernel, compare_recipe
    from jaxnorm.parallel.sizes import batch_scale

    kind, count = jax.local_devices()[0].device_kind, jax.local_device_count()
    print(f"{count} x {kind}, JAX {jax.__version__}, batch scale {batch_scale():g}")
    if jax.default_backend() == "cpu":
        print("JAX finds no accelerator, so this checks only the CPU's float32 against its float64")
    print(f"{'':21}{'error':>9}{'first s':>9}{'then s':>9}{'CPU s':>9}  verdict")
    failed, kernels = 0, starmap(compare_kernel, cases().items())
    for one in chain(kernels, () if args.kernels_only else compare_recipe()):
        failed += not one.passed
        warm = "" if one.seconds is None else f"{one.seconds:.4f}"
        times = f"{one.first_seconds:9.2f}{warm:>9}{one.cpu_seconds:9.4f}"
        verdict = "ok" if one.passed else f"FAILED: above {one.tolerance:g}"
        print(f"{one.name:21}{one.error:9.1e}{times}  {verdict}", flush=True)
    return int(failed > 0)
