"""What a release offers to programs. It uses public names and the two parsers alone, so that any release can run it.

As a script, in a release's own tree: write its interface and its networks' FA to a folder, then run the given commands.
"""

import argparse
import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import dtidl_bids
from dtidl_bids.cli import app, options, tools

NETWORKS = ("dodti", "flexdti", "transformer", "superdti")


def flags(parser, command):
    for action in parser._actions:
        for spelling in action.option_strings or [action.dest]:
            yield f"{command} {spelling} takes {action.nargs}"
            yield from (f"{command} {spelling} {choice}" for choice in action.choices or ())
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{command} {name}")


def public_names():
    for name in dtidl_bids.__all__:
        yield name
        if dataclasses.is_dataclass(thing := getattr(dtidl_bids, name)):
            yield from (f"{name}.{field.name} at {n}" for n, field in enumerate(dataclasses.fields(thing)))
        elif inspect.isfunction(thing):
            for n, (key, about) in enumerate(inspect.signature(thing).parameters.items()):
                place = "by name" if about.kind is about.KEYWORD_ONLY else f"at {n}"
                yield f"{name}({key} {place}, default {about.default})"


def interface():
    return [*flags(options.build_parser(), "dtidl-bids"), *flags(tools.build_parser(), "dtidl"), *public_names()]


def fa_by_networks(arrays, weights):
    """`weights` is a folder of files, one a network."""
    with np.load(arrays) as scan:
        return [
            dtidl_bids.fit_tensor(**scan, estimator=name, weights=weights / f"{name}.safetensors").fa
            for name in NETWORKS
        ]


def run_all(commands):
    return [{"dtidl-bids": app, "dtidl": tools}[program].main(words) for program, *words in commands]


if __name__ == "__main__":
    folder, package = Path(sys.argv[1]), Path(dtidl_bids.__file__).parent
    (folder / "interface.json").write_text(json.dumps({"package": str(package), "offers": interface()}))
    np.save(folder / "fa.npy", fa_by_networks(folder / "arrays.npz", package / "estimators" / "weights"))
    sys.exit(max(run_all(json.loads(sys.argv[2]))))
