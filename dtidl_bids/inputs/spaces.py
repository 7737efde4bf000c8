"""The TemplateFlow templates that --output-spaces names."""

import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtidl_bids.base.errors import BadFileError, MissingFileError, UsageError
from dtidl_bids.core.settings import T1W
from dtidl_bids.inputs.images import read_header
from dtidl_bids.inputs.names import Entities

# These differ from the template that scans are registered to by little, and not all have a brain mask.
OWN_FAMILY = "MNI152NLin2009"
NO_TEMPLATES = ("native", "dwi", "orig", T1W)


@dataclass(frozen=True)
class OutputSpace:
    entities: Entities
    t1: Path
    mask: Path | None

    @property
    def label(self) -> str:
        """As transforms name it."""
        return "+".join(value for key, value in self.entities.items() if key != "res")


def find_spaces(specifications: tuple[str, ...]) -> tuple[OutputSpace, ...]:
    """Files that the cache lacks are fetched now, so that a node with no network fails before any work is done."""
    wanted = [text for text in dict.fromkeys(specifications) if text not in NO_TEMPLATES]
    if not wanted:
        return ()
    # Loading templateflow unpacks its index into the cache, so it is loaded only when a template is asked for.
    try:
        with warnings.catch_warnings(action="ignore"):
            from templateflow.client import TemplateFlowClient

            client = TemplateFlowClient()
            return tuple(_find(client, text) for text in wanted)
    except OSError as error:
        raise UsageError(f"the TemplateFlow cache cannot be used ({error}); set TEMPLATEFLOW_HOME") from error


def _find(client: Any, text: str) -> OutputSpace:
    if not re.fullmatch(r"[A-Za-z0-9]+(:cohort-[A-Za-z0-9]+|:res-\d+)*", text):
        raise UsageError(
            f"--output-spaces {text}: expected a name such as MNI152NLin2009cAsym:res-2 or MNIInfant:cohort-1"
        )
    name, *modifiers = text.split(":")
    given = dict(modifier.split("-") for modifier in modifiers)
    query: dict[str, Any] = {"cohort": given.get("cohort"), "extension": [".nii", ".nii.gz"]}
    query |= {"resolution": int(given["res"])} if "res" in given else {}
    t1 = _fetch(client, text, name, query | {"suffix": "T1w", "desc": None})
    if resolution := re.search(r"_res-(\d+)_", t1.name):
        query["resolution"] = int(resolution[1])
    mask = (
        None
        if name.startswith(OWN_FAMILY)
        else _fetch(
            client, text, name, query | {"suffix": "mask", "desc": ["brain", None], "label": None, "atlas": None}
        )
    )
    return OutputSpace({"space": name} | {key: given[key] for key in ("cohort", "res") if key in given}, t1, mask)


def _fetch(client: Any, text: str, name: str, query: dict[str, Any]) -> Path:
    files, home = sorted(client.ls(name, **query)), client.cache.config.root
    code = f"from templateflow import api; api.get('{name}', suffix=['T1w', 'mask'])"
    command = f'TEMPLATEFLOW_HOME={shlex.quote(str(home))} python -c "{code}"'
    if not files:
        raise UsageError(
            f"--output-spaces {text}: {home} lists no {query['suffix']} of it. Check its name, res and cohort; "
            f"a template is fetched by: {command}"
        )
    if not _is_whole(files[0]):
        resolution = re.search(r"_res-(\d+)_", files[0].name)
        try:
            with _set_aside(files[0]):
                client.get(name, **query | ({"resolution": int(resolution[1])} if resolution else {}))
                read_header(files[0])
        except (OSError, RuntimeError, BadFileError) as error:
            state = (
                "is cut short; delete it. It"
                if files[0].exists() and files[0].stat().st_size
                else "is not in the TemplateFlow cache and"
            )
            raise MissingFileError(
                files[0], f"it {state} cannot be fetched from here. With a network, run: {command}"
            ) from error
    return files[0]


def _is_whole(path: Path) -> bool:
    try:
        read_header(path)
    except BadFileError:
        return False
    return True


@contextmanager
def _set_aside(path: Path) -> Iterator[None]:
    """TemplateFlow fetches only empty files, and takes what an interrupted download left for the whole."""
    left = path.read_bytes() if path.is_file() and not path.is_symlink() else None
    if left:
        path.write_bytes(b"")
    try:
        yield
    except BaseException:
        if left is not None and path.is_file() and path.stat().st_size != len(left):
            path.write_bytes(left)
        raise
