"""What holding a run's voxels against its header and table has shown."""

from dataclasses import dataclass

from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan


@dataclass(frozen=True, eq=False)
class Checked:
    """The run, mended where the meaning is clear. `notes` say what was mended, and `doubts` what could not be."""

    scan: Scan
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def name_volumes(numbers: Array) -> str:
    shown = ", ".join(map(str, numbers[:8])) + (f" and {len(numbers) - 8} more" if len(numbers) > 8 else "")
    return f"volume{'s' * (len(numbers) > 1)} {shown} (counting from 0)"


def head_voxels(scan: Scan) -> Array:
    """Roughly the brain, with no assumption about its shape."""
    guide = scan.mean_b0() if scan.gradients.is_b0.all() else scan.mean_weighted()
    return guide >= 0.6 * guide[guide >= guide.mean()].mean()
