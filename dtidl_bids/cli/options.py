"""The options of `dtidl-bids`, from the command line and from --config-file."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from dtidl_bids.base.errors import BadFileError, UsageError
from dtidl_bids.cli.common import Parser, at_least, non_negative
from dtidl_bids.core.settings import (
    B0_THRESHOLD,
    ESTIMATORS,
    ISOTROPIC_DIFFUSIVITY,
    NODDI_METHODS,
    PARALLEL_DIFFUSIVITY,
    T1W,
    TRAINABLE,
    Settings,
)
from dtidl_bids.version import __version__

CONFIG_VERSION = 1
CORRECTIONS = ("denoise_method", "unringing_method", "sdc_method", "hmc_model")


def named_weights(text: str) -> tuple[str, Path]:
    name, _, file = text.partition("=")
    if name not in TRAINABLE or not file:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=FILE with NAME one of {', '.join(TRAINABLE)}")
    return name, Path(file).absolute()


def gigabytes(text: str, unit: str = "M") -> float:
    """
    >>> gigabytes("1.5G"), gigabytes("512")
    (1.5, 0.5)
    """
    match = re.fullmatch(r"(\d+\.?\d*)\s*([MGT]?)I?B?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8000, 16G or 1.5G")
    return float(match[1]) * {"M": 1 / 1024, "G": 1, "T": 1024}[match[2] or unit]


def _label(prefix: str, text: str) -> str:
    label = text.strip().removeprefix(prefix)
    if not re.fullmatch(r"[A-Za-z0-9+]+", label):
        raise argparse.ArgumentTypeError(f"{text!r} is not a BIDS label (letters and digits)")
    return label


def _path(text: str) -> Path:
    return Path(text).expanduser().resolve()


def build_parser() -> Parser:
    parser = Parser(
        prog="dtidl-bids",
        usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]",
        description="Raw diffusion MRI in BIDS to corrected series, tensor and NODDI maps, tract profiles and reports.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=_path, metavar="BIDS_DIR", help="the input dataset; it is only read")
    parser.add_argument("output_dir", type=_path, metavar="OUT_DIR", help="where derivatives and reports go")
    parser.add_argument("analysis_level", metavar="LEVEL", help="participant, and then group")
    parser.add_argument("--version", action="version", version=f"dtidl-bids {__version__}")
    _add_selection(parser.add_argument_group("choosing the input"))
    _add_methods(parser.add_argument_group("methods (a method asked for by name runs, or the scan fails)"))
    _add_running(parser.add_argument_group("running"))
    return parser


def _add_selection(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        *("--participant-label", "--participant_label", "--participant-labels", "--participant_labels"),
        nargs="+",
        type=lambda text: _label("sub-", text),
        default=[],
        metavar="LABEL",
        help="subjects, with or without sub- (default: all)",
    )
    add(
        *("--session-label", "--session-id"),
        nargs="+",
        type=lambda text: _label("ses-", text),
        default=[],
        metavar="LABEL",
        help="sessions, with or without ses- (default: all)",
    )
    add("--bids-filter-file", type=_path, metavar="FILE", help="JSON of pybids filters, keyed dwi, fmap and t1w")
    add("--anat-modality", choices=("auto", T1W, "none"), default="auto", help="whether a T1w is used")
    add("--derivatives", nargs="+", type=_path, default=[], metavar="DIR", help="your own brain and lesion masks")
    add("--bids-database-dir", type=_path, metavar="DIR", help="a pybids index to make once and reuse")
    add("--skip-bids-validation", "--skip_bids_validation", action="store_true", help="do not run the BIDS validator")
    add(
        "--b0-threshold",
        type=non_negative,
        default=B0_THRESHOLD,
        metavar="B",
        help="highest b of a b0 volume (default: 50)",
    )


def _add_methods(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--denoise-method", choices=("auto", "mppca", "none"), default="auto")
    add("--unringing-method", choices=("auto", "kellner", "none"), default="auto")
    add("--sdc-method", choices=("auto", "topup", "builtin", "anat", "none"), default="auto", help="susceptibility")
    add("--hmc-model", choices=("auto", "eddy", "builtin", "none"), default="auto", help="motion and eddy currents")
    add("--skip-preprocessing", action="store_true", help="the input is corrected already: none of the four above")
    add("--bvec-check", choices=("warn", "fix", "off"), default="warn", help="on a flipped or swapped gradient table")
    add("--estimator", nargs="+", choices=("auto", *ESTIMATORS), default=["auto"], help="one or more")
    add("--noddi", choices=("auto", *NODDI_METHODS, "none"), default="auto", help="needs two or more shells")
    add_diffusivities(group)
    add("--weights", nargs="+", action="extend", type=named_weights, metavar="NAME=FILE", help="a site's own weights")
    add("--tract-rules", type=_path, metavar="FILE", help="tracts to find in place of the shipped ones (TOML)")
    add("--tract-formats", nargs="+", choices=("trx", "tck", "trk"), default=["trx"], help="TRX is always written")
    add("--connectome-labels", type=_path, metavar="FILE", help="a label image in MNI space, for a connectome")
    add("--atlases", nargs="+", type=_path, default=[], metavar="FILE", help="regions in MNI space, for tables")
    add("--output-spaces", nargs="+", default=[], metavar="SPACE", help="T1w, or such as MNI152NLin2009cAsym:res-2")
    add("--stop-after", choices=("tracts", "maps", "preproc"), default="tracts")


def add_diffusivities(parser: argparse._ActionsContainer) -> None:
    for name, default in (("parallel", PARALLEL_DIFFUSIVITY), ("isotropic", ISOTROPIC_DIFFUSIVITY)):
        about = f"in mm^2/s (default: {default:g})"
        parser.add_argument(f"--noddi-{name}-diffusivity", type=non_negative, default=default, metavar="D", help=about)


def _add_running(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("-w", "--work-dir", type=_path, metavar="DIR", help="intermediate files (default: ./work)")
    add("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    add(
        *("--nprocs", "--nthreads", "--n-cpus", "--n_cpus", "--n_procs"),
        type=at_least(1),
        metavar="N",
        help="threads in all (default: all that are allotted)",
    )
    add(
        "--omp-nthreads",
        type=at_least(1),
        metavar="N",
        help="threads for each step (default: --nprocs over the scans, at most 8)",
    )
    add(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=gigabytes,
        metavar="SIZE",
        help="the most that the run may hold: MB, or 16G",
    )
    add("--mem-gb", "--mem_gb", dest="mem", type=lambda text: gigabytes(text, "G"), metavar="GB", help="the same in GB")
    add("--use-plugin", "--nipype-plugin-file", type=_path, metavar="FILE", help="nipype plugin settings (YAML)")
    add("--config-file", type=_path, metavar="FILE", help="saved options (TOML); the command line overrides them")
    add("--random-seed", type=at_least(0), default=0, metavar="N", help="default: 0")
    add("--dry-run", action="store_true", help="show the plan and write nothing")
    add("--reports-only", action="store_true", help="rebuild the reports from the derivatives")
    add("-v", "--verbose", action="count", default=0, help="show nipype's log; twice for its debug log")
    # Job scripts written for other BIDS Apps carry these.
    add("--notrack", action="store_true", help="accepted and ignored: nothing is ever sent")
    add("--fs-license-file", metavar="FILE", help="accepted and ignored: FreeSurfer is not used")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    arguments = parser.parse_args(words)
    if arguments.config_file:
        positionals = [str(arguments.bids_dir), str(arguments.output_dir), arguments.analysis_level]
        try:
            saved = parser.parse_args([*positionals, *_config_words(arguments.config_file)])
        except UsageError as error:
            raise BadFileError(arguments.config_file, str(error)) from None
        arguments = parser.parse_args(words, saved)
    for name in CORRECTIONS if arguments.skip_preprocessing else ():
        if getattr(arguments, name) not in ("auto", "none"):
            raise UsageError(f"--skip-preprocessing contradicts --{name.replace('_', '-')} {getattr(arguments, name)}")
    needs = dict.fromkeys(("tract_rules", "connectome_labels", "atlases"), ("tracts",))
    for name, stages in (needs | {"output_spaces": ("tracts", "maps")}).items():
        if getattr(arguments, name) and arguments.stop_after not in stages:
            raise UsageError(f"--stop-after {arguments.stop_after} contradicts --{name.replace('_', '-')}")
    if {*arguments.tract_formats} - {"trx"} and arguments.stop_after != "tracts":
        raise UsageError(f"--stop-after {arguments.stop_after} contradicts --tract-formats")
    for option, asked in (
        ("--sdc-method anat", arguments.sdc_method == "anat"),
        ("--output-spaces T1w", T1W in arguments.output_spaces),
    ):
        if asked and arguments.anat_modality == "none":
            raise UsageError(f"--anat-modality none contradicts {option}")
    return arguments


def _config_words(path: Path) -> list[str]:
    """A config file's entries as command-line words, so that the parser checks them as it does any others."""
    from dtidl_bids.inputs.text import read_toml

    entries = {key.replace("_", "-"): value for key, value in read_toml(path).items()}
    version = entries.pop("config-version", CONFIG_VERSION)
    if str(version) != str(CONFIG_VERSION):
        raise BadFileError(path, f"its config-version is {version}, and this release reads {CONFIG_VERSION}")
    words = []
    for key, value in entries.items():
        if isinstance(value, dict):
            value = [f"{name}={path.parent / str(file)}" for name, file in value.items()]
        if value is not False and value != []:
            words += [f"--{key}", *map(str, [] if value is True else value if isinstance(value, list) else [value])]
    return words


def settings_of(arguments: argparse.Namespace) -> Settings:
    values = {item.name: getattr(arguments, item.name) for item in fields(Settings)}
    values = {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    return replace(Settings(**values), weights=dict(arguments.weights or []))
