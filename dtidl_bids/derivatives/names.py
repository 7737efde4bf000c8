"""Where derivatives lie, and what they are called."""

from pathlib import Path

from dtidl_bids.inputs.names import Entities

FIGURE_ENDING = ".jpg"


def report_path(output: Path, label: str) -> Path:
    return output / f"sub-{label}.html"


def scan_folder(entities: Entities) -> Path:
    return Path(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities), "dwi")


def figures_folder(entities: Entities) -> Path:
    return Path(f"sub-{entities['sub']}", "figures")


def figure_name(source: str, label: str) -> str:
    return f"{source}_desc-{label}_dwi{FIGURE_ENDING}"


def map_name(source: str, parameter: str, method: str | None, model: str = "tensor") -> str:
    return f"{source}_model-{model}_param-{parameter}{f'_desc-{method}' if method else ''}_dwimap"
