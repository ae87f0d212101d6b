"""jaxnorm estimate"""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING

from jaxnorm.cli import files
from jaxnorm.cli.console import counted, say
from jaxnorm.cli.distributed import add_distributed_arguments, distributed
from jaxnorm.cli.parser import Several
from jaxnorm.errors import InputError
from jaxnorm.progress import task

if TYPE_CHECKING:
    import numpy as np

    from jaxnorm.drivers.aligned import AlignedSpeakers
    from jaxnorm.gmm.diagonal import Gmm

HELP = "estimate fMLLR, MLLT or LDA from a Kaldi model and alignments or posteriors"

_METHODS = {
    "fmllr": "one affine transform [A b] per speaker, as gmm-est-fmllr",
    "mllt": "one square matrix, as gmm-acc-mllt and est-mllt",
    "lda": "one projection, as acc-lda and est-lda",
}
_STRUCTURES = ("full", "block", "diagonal", "bias", "diag", "offset")
_LDA_DIMS = 40

# The matrices by name, and a line that sums them up.
Result = tuple[dict[str, "np.ndarray"], str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    methods = parser.add_subparsers(dest="method", required=True)
    count, amount = files.within(int, 1, 10**6), files.within(float, 0)
    for name, text in _METHODS.items():
        method = methods.add_parser(name, help=text, description=text)
        output = "an archive by speaker" if name == "fmllr" else "the matrix"
        files.add_file_arguments(method, output)
        add = method.add_argument
        add("--model", required=name != "lda", metavar="FILE", help="a GMM model, as final.mdl")
        either = method.add_mutually_exclusive_group(required=True).add_argument
        either("--alignments", action=Several, metavar="ARK...", help="a transition id per frame")
        either("--posteriors", action=Several, metavar="ARK...", help="several, with weights")
        add("--pdf-ids", action="store_true", help="they hold pdf ids instead")
        add("--silence-phones", type=_phones, default=[], metavar="1:2:3", help="phone numbers")
        add("--silence-weight", type=amount, metavar="W", help="for those phones (default: 0)")
        add("--text", action="store_true", help="write text, not binary")
        if name == "fmllr":
            add("--alignment-model", metavar="FILE", help="for a first pass, as final.alimdl")
            add("--structure", choices=_STRUCTURES, default="full")
            add("--blocks", type=count, default=1, metavar="N", help="equal diagonal blocks")
            add("--prior", type=amount, default=0.0, metavar="FRAMES", help="pull toward identity")
            add("--identity-up-to", type=amount, metavar="FRAMES", help="500 is Kaldi's rule")
        if name == "lda":
            add("--dims", type=count, metavar="N", help=f"to keep (default: up to {_LDA_DIMS})")
        else:
            add("--min-count", type=amount, metavar="FRAMES", help="back off with fewer frames")
            sweeps = 40 if name == "fmllr" else 200
            add("--sweeps", type=count, default=sweeps, metavar="N", help=f"(default: {sweeps})")
        add_distributed_arguments(method)


def run(args: argparse.Namespace) -> None:
    if not args.model and (args.silence_phones or not args.pdf_ids):
        raise InputError("give --model; only --pdf-ids with no --silence-phones does without one")
    if args.silence_weight is not None and not args.silence_phones:
        raise InputError("--silence-weight needs --silence-phones, such as 1:2:3")
    if args.method == "fmllr" and (args.structure == "block") != (args.blocks > 1):
        raise InputError("give --structure block and --blocks N together, with N above 1")
    with distributed(args):
        _estimate(args)


def _estimate(args: argparse.Namespace) -> None:
    import jax

    from jaxnorm.drivers import aligned
    from jaxnorm.io.digital_silence import warn_of_silence
    from jaxnorm.io.formats.detection import Format
    from jaxnorm.io.tables.writing import write_output
    from jaxnorm.io.trained.alignments import open_archives
    from jaxnorm.io.trained.kaldi_model import read_kaldi_model
    from jaxnorm.parallel.processes import own_share

    commands, leader = {"allow_commands": args.allow_commands}, jax.process_index() == 0
    sources, twin = args.alignments or args.posteriors, getattr(args, "alignment_model", None)
    with files.open_stream(args) as stream, open_archives(sources, **commands) as archives:
        supervision = aligned.Supervision(archives, soft=bool(args.posteriors))
        default = Format.ARK if args.method == "fmllr" else Format.MATRIX
        reads = [args.model, twin, *archives.paths]
        output = files.checked_output(args, stream, default=default, reads=reads)
        gmm: Gmm | None = None
        if args.model:
            model = read_kaldi_model(args.model, **commands)
            gmm, dims = model.gmm, model.gmm.means.shape[-1]
            if args.method != "lda" and dims != stream.dims:
                raise InputError(
                    f"{args.model} is for {dims} dimensions but {stream.name} has {stream.dims}; "
                    "give the features with the deltas or transforms that it was trained on"
                )
            silence = {"silence": args.silence_phones, "silence_weight": args.silence_weight or 0}
            id_table = aligned.model_ids(model, pdf_ids=args.pdf_ids, **silence)
        else:
            id_table = aligned.class_ids(supervision)
        aligned.check_coverage(stream, supervision, report=leader)
        groups = dict(sorted(stream.groups().items()))
        # A process that is dealt no speaker must still join the sums, so it gets an empty one.
        share = own_share(list(groups.values())) or [[]]
        with task(f"estimating {args.method}", None):
            speakers = aligned.AlignedSpeakers(stream, supervision, id_table, share)
            if args.method == "lda":
                matrices, summary = _lda(args, speakers)
            elif gmm is None:
                raise InputError(f"give --model; {args.method} needs one")
            elif args.method == "mllt":
                matrices, summary = _mllt(args, gmm, speakers)
            else:
                matrices, summary = _fmllr(args, gmm, speakers, list(groups))
        stream.report_lost()
        warn_of_silence(speakers.silent)
    if leader:
        write_output(output._replace(text=output.text or args.text), iter(matrices.items()))
        say(f"jaxnorm: {summary}")


def _fmllr(
    args: argparse.Namespace, gmm: Gmm, speakers: AlignedSpeakers, names: list[str]
) -> Result:
    import jax

    from jaxnorm.drivers.aligned import gather_speakers
    from jaxnorm.drivers.estimation import Settings, check_twins, solve_speakers, warn_backed_off
    from jaxnorm.drivers.stream_transforms import joined
    from jaxnorm.io.trained.kaldi_model import read_kaldi_model

    twin = None
    if args.alignment_model:
        twin = read_kaldi_model(args.alignment_model, allow_commands=args.allow_commands).gmm
        check_twins(gmm, twin, (args.model, args.alignment_model))
    settings = Settings(args.min_count, args.identity_up_to, args.prior)
    options = {"structure": args.structure, "blocks": args.blocks, "sweeps": args.sweeps}
    share = solve_speakers((gmm, twin), speakers, settings, **options)
    estimate = gather_speakers(share, len(names))
    if jax.process_index() == 0:
        warn_backed_off(estimate, names, structure=args.structure)
    frames = float(estimate.count.sum())
    gain = float(estimate.gain @ estimate.count) / (frames or 1)
    owners = counted(len(names), "speaker" if speakers.stream.speakers else "utterance")
    summary = f"fMLLR for {owners}, gain {gain:.4f} per frame over {frames:,.0f} frames"
    return dict(zip(names, joined(estimate.transform), strict=True)), summary


def _mllt(args: argparse.Namespace, gmm: Gmm, speakers: AlignedSpeakers) -> Result:
    import jax

    from jaxnorm.drivers.estimation import total_mllt, warn_backed_off
    from jaxnorm.io.tables.reading import GLOBAL
    from jaxnorm.transforms.mllt import estimate_mllt

    statistics = total_mllt(gmm, speakers)
    estimate = jax.device_get(
        estimate_mllt(statistics, min_count=args.min_count, sweeps=args.sweeps)
    )
    if jax.process_index() == 0:
        warn_backed_off(estimate, [speakers.stream.name], method="MLLT")
    summary = f"MLLT gain {estimate.gain:.5f} per frame over {estimate.count:,.0f} frames"
    return {GLOBAL: estimate.transform.matrix}, summary


def _lda(args: argparse.Namespace, speakers: AlignedSpeakers) -> Result:
    import jax

    from jaxnorm.drivers.estimation import check_lda, total_lda
    from jaxnorm.io.tables.reading import GLOBAL
    from jaxnorm.transforms.lda import estimate_lda

    classes, inputs = int(speakers.id_table.pdfs.max()) + 1, speakers.stream.dims
    if (args.dims or 1) > min(inputs, classes - 1):
        raise InputError(
            f"LDA cannot give {args.dims or 1} dimensions from {inputs} dimensions and "
            f"{classes} classes; ask for at most {min(inputs, classes - 1)}"
        )
    statistics = total_lda(speakers, classes)
    seen = int((statistics.counts > 0).sum())
    dims = args.dims or max(1, min(_LDA_DIMS, inputs, seen - 1))
    lda = jax.device_get(estimate_lda(statistics, dims))
    check_lda(lda)
    values = ", ".join(f"{value - 1:.5f}" for value in lda.eigenvalues[:3])
    summary = f"LDA from {inputs} to {dims} dimensions, between-to-within eigenvalues {values}, ..."
    return {GLOBAL: lda.transform.matrix}, summary


def _phones(text: str) -> list[int]:
    if not re.fullmatch(r"[0-9]{1,9}([:,][0-9]{1,9})*", text.strip()):
        raise argparse.ArgumentTypeError(f"expected phone numbers such as 1:2:3, not {text!r}")
    return [int(phone) for phone in re.split("[:,]", text)]
