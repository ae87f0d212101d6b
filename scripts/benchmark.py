"""Measure each hot path beside its peers, and check that their outputs agree.

Cold is the first call, with compilation; warm is the median of later ones. A ratio is the peer's
wall time over our warm one. The exit status is 1 if a case fails or a peer disagrees.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
from benchmarks.harness import Setup, find_cases, measure


def main() -> int:
    cases = find_cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(cases)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXNORM_TEST_DATA"),
        help="the folder that holds an4/ and kaldi/ (default: $JAXNORM_TEST_DATA)",
    )
    parser.add_argument("--corpus", type=Path, help="a corpus with a large vocabulary and dev/")
    parser.add_argument("--run", type=Path, help="where `run-sat` writes and later cases read")
    parser.add_argument("--quick", action="store_true", help="a tenth of the data, run once")
    parser.add_argument("--one-size", action="store_true", help="leave out the tenfold runs")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := [name for name in args.cases if name not in cases]:
        parser.error(f"no case {unknown[0]!r}; choose from {', '.join(cases)}")
    if args.inside:
        (args.inside / "work").mkdir()
        data, work = args.data and args.data.resolve(), args.inside / "work"
        setup = Setup(data, work, args.quick, corpus=args.corpus, run=args.run)
        result = measure(cases[args.cases[0]], setup, tenfold=not args.one_size)
        (args.inside / "result.json").write_text(json.dumps(result))
        return 0

    machine = f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}"
    print(machine)
    results = {}
    for name in args.cases or cases:
        results[name] = run_apart(name, args)
        print(f"\n{name}: {describe(results[name])}", flush=True)
    if args.json:
        args.json.write_text(json.dumps({"machine": machine, "cases": results}, indent=2))
    peers = [peer for result in results.values() for peer in result.get("peers", {}).values()]
    failed = any("failed" in result for result in results.values())
    return int(failed or not all(peer.get("agrees", True) for peer in peers))


def run_apart(name: str, args: argparse.Namespace) -> dict[str, Any]:
    """A process of its own gives each case an empty compilation cache and its own peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, name, "--inside", folder]
        command += ["--quick"] * args.quick + ["--one-size"] * args.one_size
        for flag in ("data", "corpus", "run"):
            command += [f"--{flag}", str(getattr(args, flag))] if getattr(args, flag) else []
        if status := subprocess.run(command).returncode:
            return {"failed": status}
        return json.loads(Path(folder, "result.json").read_text())


def describe(result: dict[str, Any]) -> str:
    if "failed" in result:
        return f"FAILED with status {result['failed']}"
    if "skipped" in result:
        return f"skipped, {result['skipped']}"
    ours = "{warm_s:8.3f} s warm, {warm_cpu_s:.3f} s of CPU"
    ours += ", {cold_s:.2f} s cold, peak {peak_mb:.0f} MB"
    if "tenfold_growth" in result:
        ours += "; at ten times the size {tenfold_growth:.1f}x the time, {tenfold_peak_mb:.0f} MB"
    lines = [result["work"], f"  {'jaxnorm':24}{ours.format(**result)}"]
    for name, peer in result["peers"].items():
        if "skipped" in peer:
            lines.append(f"  {name:24}skipped, {peer['skipped']}")
            continue
        line = "{seconds:8.3f} s, {cpu_seconds:.3f} s of CPU, ratio {ratio:.2f}".format(**peer)
        line += f", difference {peer['difference']:.2g}"
        line += f", scaled from {peer['share']:.0%} of the work" if peer["share"] < 1 else ""
        lines.append(f"  {name:24}{line}{'' if peer['agrees'] else ', DISAGREES'}")
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
