"""`dtidl demo | compare | train | evaluate`."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from dtidl_bids.base.loading import load_module
from dtidl_bids.cli.common import Parser, at_least, exit_code, limit_threads, non_negative
from dtidl_bids.cli.options import add_diffusivities, named_weights
from dtidl_bids.core.settings import B0_THRESHOLD, ESTIMATORS, NETWORKS, NODDI_METHODS, TRAINABLE
from dtidl_bids.engine import allocation
from dtidl_bids.version import __version__


def build_parser() -> Parser:
    parser = Parser(prog="dtidl", description="Tools around the dtidl-bids pipeline.")
    parser.add_argument("--version", action="version", version=f"dtidl-bids {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="simulate a small BIDS dataset and run the pipeline on it")
    demo.add_argument("folder", nargs="?", type=Path, default=Path("demo"), help="where it goes (default: demo)")

    _add_comparison(commands.add_parser("compare", help="test groups, or each person against a reference group"))
    train = commands.add_parser("train", help="train a network on dense scans")
    _add_training(train)
    evaluate = commands.add_parser("evaluate", help="show what each estimator loses when a dense scan is shortened")
    _add_evaluation(evaluate)
    for command in (train, evaluate):
        add_diffusivities(command)
        add = command.add_argument
        add("--b0-threshold", type=non_negative, default=B0_THRESHOLD, metavar="B", help="default: 50")
        add("--random-seed", "--seed", type=at_least(0), default=0, metavar="N", help="default: 0")
        add("--device", default="auto", help="auto, cpu, cuda or cuda:N")
        add("--nprocs", type=at_least(1), metavar="N", help="threads (default: all that are allotted)")
    return parser


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nodes", type=Path, metavar="NODES.csv", help="profiles or regions: nodes.csv, regions.csv, or pyAFQ's")
    add("subjects", type=Path, metavar="SUBJECTS.csv", help="a row a person or a visit: subjects.csv, participants.tsv")
    add("output_dir", type=Path, metavar="OUT")
    question = parser.add_mutually_exclusive_group(required=True)
    question.add_argument(
        "--test", metavar="COLUMN[:COLUMN]", help="groups, a number, or the interaction of two columns"
    )
    question.add_argument(
        "--reference", metavar="COLUMN=VALUE", help="the group that each other person is held against"
    )
    for option, metavar, about in (
        ("--covariates", "COLUMN", "what to allow for, such as age and site"),
        ("--categorical", "COLUMN", "read these as categories (default: decide by the values, and say so)"),
        ("--numeric", "COLUMN", "read these as numbers"),
        ("--curved", "COLUMN", "allow for these numbers by a curve, as age needs"),
        ("--where", "COLUMN=VALUE[,VALUE]", "keep only the scans that meet all of these"),
        ("--measures", "COLUMN", "default: every column of numbers"),
        ("--tracts", "NAME", "test only these, which narrows the correction; Arcuate means both sides"),
    ):
        add(option, nargs="+", action="extend", default=[], metavar=metavar, help=about)
    add("--person", default="", metavar="COLUMN", help="who a row is, where each visit has an ID of its own")
    add(
        "--correction",
        choices=("max", "tfce", "fdr"),
        default="max",
        help="max (default) tells which nodes differ; tfce finds long, weak effects; fdr adds p_fdr",
    )
    add("--keep-failed", action="store_true", help='keep scans with the verdict "fail"')
    add("--random-seed", "--seed", type=at_least(0), default=0, metavar="N", help="default: 0")


def _add_training(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("method", choices=TRAINABLE)
    add("datasets", nargs="+", type=Path, metavar="DATASET", help="BIDS datasets, or derivatives of dtidl-bids")
    add("--out", required=True, type=Path, metavar="FILE", help="the weights file to write (.safetensors)")
    add("--size", choices=("shipped", "paper"), default="shipped", help="the network's size (default: shipped)")
    add(
        "--init",
        metavar="{shipped,random,FILE}",
        help="starting weights (default: shipped; random for --size paper and medn)",
    )
    add(
        "--teacher",
        default="shipped",
        metavar="{shipped,none,FILE}",
        help="the DoDTI that fits the dense scans to give the truth; with none, MP-PCA and WLLS do (default: shipped)",
    )
    add("--lesion-masks", type=Path, metavar="DIR", help="real lesions, whose shapes the simulated disease takes")
    add("--table", type=Path, metavar="FILE.bvec", help="train for this one table; its .bval lies beside it")
    add("--steps", type=at_least(1), default=2000, metavar="N", help="default: 2000")
    add(
        "--batch-size",
        type=at_least(1),
        default=3,
        metavar="N",
        help="patches of 20^3 voxels (default: 3; not for medn)",
    )
    add("--learning-rate", type=non_negative, metavar="RATE", help="default: 0.003 from random weights, else 0.001")
    add("--validation-share", type=non_negative, default=0.2, metavar="SHARE", help="of the subjects (default: 0.2)")


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scan", type=Path, help="a dense, corrected series, with its .bval and .bvec beside it")
    add("output_dir", type=Path)
    add("--directions", nargs="+", type=at_least(6), default=[6, 12, 20, 30], metavar="N", help="default: 6 12 20 30")
    add("--estimator", nargs="+", choices=ESTIMATORS, default=list(NETWORKS), help="default: all networks")
    add(
        "--noddi",
        nargs="*",
        choices=NODDI_METHODS,
        default=list(NODDI_METHODS),
        help="on a multi-shell scan (default: both)",
    )
    add("--weights", nargs="+", action="extend", type=named_weights, default=[], metavar="NAME=FILE")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)

    def run() -> int:
        arguments = build_parser().parse_args(words)
        arguments.command_line = shlex.join(["dtidl", *words])
        limit_threads(getattr(arguments, "nprocs", None) or allocation.cores())
        return load_module(f"dtidl_bids.cli.{arguments.command}").run(arguments)

    return exit_code(run)
