"""What all figures share: their size and brightness, and how they get into a page."""

import base64
import io

from matplotlib.figure import Figure

WIDTH_INCHES = 11.0
DPI = 110
COLOUR_GAIN = 1.3


def embedded(image: bytes) -> str:
    kind = "png" if image.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def data_uri(figure: Figure) -> str:
    return embedded(_as_png(figure))


def _as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    return buffer.getvalue()


def as_jpeg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="jpeg", dpi=DPI, pil_kwargs={"quality": 90})
    return buffer.getvalue()
