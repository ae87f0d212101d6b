"""jaxnorm gradcheck"""

import argparse

HELP = "check every closed-form update against automatic differentiation, in float64"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "methods", nargs="*", metavar="METHOD", help="check only these, such as fmllr or dsat"
    )


def run(args: argparse.Namespace) -> int:
    from jaxnorm.gradcheck.suite import run_checks
    from jaxnorm.parallel.threads import threaded

    results, verdicts = run_checks(args.methods, mapper=threaded), []
    print(f"{'method':<7}{'equation':<49}{'error':<9}verdict")
    for derivation, check in results:
        verdicts.append(bool(check))
        verdict = "ok" if check else f"FAILED {check.leaf}".rstrip()
        row = f"{derivation.method:<7}{derivation.equation:<49}{check.error:<9.1e}{verdict}"
        print(row, *check.report.splitlines(), sep="\n       ", flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} within a relative error of {check.tolerance:g}")
    return 0 if all(verdicts) else 1
