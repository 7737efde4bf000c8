"""The stages, in the order in which they are planned, built and reported."""

from typing import Any

from dtidl_bids.derivatives.records import Record
from dtidl_bids.stages import (
    anatomy,
    bvec_check,
    denoising,
    drift,
    masks,
    motion,
    noddi,
    quality,
    reading,
    regions,
    series,
    spaces,
    susceptibility,
    template,
    tensor,
    tracts,
    unringing,
)
from dtidl_bids.stages.stage import Stage

STAGES: tuple[Stage[Any], ...] = (
    reading.STAGE,
    bvec_check.STAGE,
    denoising.STAGE,
    unringing.STAGE,
    susceptibility.STAGE,
    motion.STAGE,
    drift.STAGE,
    anatomy.STAGE,
    masks.STAGE,
    series.STAGE,
    tensor.STAGE,
    noddi.STAGE,
    template.STAGE,
    spaces.STAGE,
    tracts.STAGE,
    regions.STAGE,
    quality.STAGE,
)


def sentences(record: Record) -> list[str]:
    """For the methods paragraph."""
    return [
        stage.sentence(entry, record.metrics)
        for stage in STAGES
        for entry in record.steps
        if entry["Step"] == stage.name
    ]
