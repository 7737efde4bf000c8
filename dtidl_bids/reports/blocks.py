"""The parts that a stage's share of the report is made of."""

from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from dtidl_bids.base.types import Json
from dtidl_bids.reports.figures import data_uri, embedded


def heading(text: str) -> Json:
    return {"kind": "heading", "text": text}


def note(text: str, style: str = "note") -> Json:
    """`style` is note, good or warning."""
    return {"kind": "note", "text": text, "style": style}


def picture(caption: str, image: Figure | bytes | None) -> Json:
    shown = image and (embedded(image) if isinstance(image, bytes) else data_uri(image))
    return {"kind": "picture", "text": caption, "image": shown}


def folded_table(summary: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> Json:
    return {"kind": "table", "text": summary, "header": header, "rows": list(rows)}
