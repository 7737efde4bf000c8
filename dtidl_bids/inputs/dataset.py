"""An input dataset's sidecars and tables."""

from functools import cache
from pathlib import Path

from dtidl_bids.base.types import Json
from dtidl_bids.inputs.names import inherited
from dtidl_bids.inputs.text import read_json, read_numbers


class Dataset:
    """Reads each file once, though it may apply to many images, and discovery, validation and planning all ask.

    What `json` and `numbers` return is shared, and must not be changed.
    """

    def __init__(self, root: Path) -> None:
        self.root, self.description = root, root / "dataset_description.json"
        self.json, self.numbers = cache(read_json), cache(read_numbers)

    def metadata(self, image: Path) -> Json:
        sidecars = inherited(self.root, image, ".json")
        return {key: value for sidecar in sidecars for key, value in self.json(sidecar).items()}
