"""What all figures share: their size and brightness, and how they get into a page."""

import base64
import io
import re
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

WIDTH_INCHES = 11.0
DPI = 110
COLOUR_GAIN = 1.3


def embedded(image: bytes) -> str:
    kind = "png" if image.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def data_uri(figure: Figure) -> str:
    return embedded(_painted(figure, format="png", metadata={"Software": None}))


def as_jpeg(figure: Figure) -> bytes:
    return _painted(figure, format="jpeg", pil_kwargs={"quality": 85})


def _painted(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=DPI, **options)
    return buffer.getvalue()


def shrunk_to(limit: int, page: str) -> str:
    """A page of many scans, with its pictures packed harder and then made smaller until it fits."""

    def repacked(scale: float) -> str:
        def one(match: re.Match[str]) -> str:
            image, buffer = Image.open(io.BytesIO(base64.b64decode(match[1]))).convert("RGB"), io.BytesIO()
            image.resize((int(image.width * scale) + 1, int(image.height * scale) + 1)).save(buffer, "JPEG", quality=65)
            return f' src="{embedded(buffer.getvalue())}"'

        return re.sub(r' src="data:image/(?:png|jpeg);base64,([^"]+)"', one, page)

    fitted = page
    for scale in (0.999, 0.7, 0.5, 0.35):
        fitted = repacked(scale) if len(fitted.encode()) > limit else fitted
    return fitted
