"""WER of `sat` in noises that training has not heard, with its fMLLR prior and without.

python scripts/unheard_noise.py CORPUS NOISE_FILE... [--snr DB] [--out DIR]
"""

import argparse
import warnings
from pathlib import Path

from jaxnorm.cli.process import tune_process

_SECONDS = [1, 3, 10, 10_000]  # of each speaker, to adapt from; the last is all


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("noises", type=Path, nargs="+")
    parser.add_argument("--snr", type=float, default=10.0)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    tune_process()
    warnings.simplefilter("ignore")  # without a prior, seconds of speech make fMLLR back off

    import jaxnorm
    from jaxnorm.experiments.recipe import read_recipe

    sat = read_recipe("sat")
    *stages, learning = (stage for system in sat["systems"] for stage in system["stages"])
    noisy = {"noise": "recorded", "snr": args.snr, "groups": ["all noises"]}
    recipe = {
        "systems": [
            {"name": "none", "stages": stages},
            {"name": "prior", "base": "none", "stages": [learning]},
        ],
        "conditions": [
            {},
            *({"name": path.stem, "noise_files": [str(path)]} | noisy for path in args.noises),
        ],
        "sweep": {"seconds": _SECONDS},
        "decoding": sat["decoding"] | {"lm_weights": [16], "word_penalties": [0]},
    }
    rates: dict[str, dict[str, list[float]]] = {}
    for row in jaxnorm.run_recipe(recipe, data=args.corpus, out=args.out)["rows"]:
        rates.setdefault(row["condition"], {}).setdefault(row["system"], []).append(row["wer"])
    print(f"with the prior / without, from {_SECONDS[:-1]} seconds and from whole speakers")
    for condition, by_system in rates.items():
        pairs = zip(by_system["prior"], by_system["none"], strict=True)
        print(f"{condition:12}", *(f"{ours:7.1f} /{plain:5.1f}" for ours, plain in pairs))


if __name__ == "__main__":
    main()
