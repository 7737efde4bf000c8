"""Which of a subject's lesion masks serve at a visit."""

import re
from pathlib import Path

from dtidl_bids.inputs.masks import NO_FRAME, Mask, is_lesion
from dtidl_bids.inputs.names import Name


def choose_lesions(
    placed: list[Mask], unplaced: dict[Path, str], session: str | None
) -> tuple[list[Mask], list[str], list[str]]:
    """This visit's lesions, or else those of the last visit before it; then the warnings and the doubts."""
    paths = [*(mask.file.path for mask in placed), *filter(is_lesion, unplaced)]
    visits = {session_of(path) for path in paths}
    serving, warnings, doubts = visits & {None, session}, list[str](), list[str]()
    if not serving:
        earlier = [visit for visit in visits if _is_before(visit, session)]
        on_t1w = {session_of(mask.file.path) for mask in placed if mask.on_t1w}
        serving = {max(earlier, key=_numbers)} if earlier else on_t1w
    lesions = [mask for mask in placed if session_of(mask.file.path) in serving]
    for mask in lesions:
        if session_of(mask.file.path) not in (None, session):
            warnings.append(f"{mask.name} is carried over from another session. The lesion may have changed since.")
    for path, why in unplaced.items():
        if is_lesion(path) and session_of(path) in serving:
            # Each of a session's scans may have a mask of its own.
            told = warnings if lesions and path.parent.name == "dwi" and why != NO_FRAME else doubts
            told.append(f"{path.name} is not used: {why}.")
    for path in () if serving else paths:
        if _is_before(session, session_of(path)):
            warnings.append(f"{path.name} is not used: the lesion was drawn at a later session.")
        else:
            doubts.append(
                f"{path.name} is not used: the labels do not say that its session is an earlier one. "
                "A lesion mask with no ses- in its name serves all sessions."
            )
    return lesions, warnings, doubts


def session_of(path: Path) -> str | None:
    """By its name, or else by its folder."""
    folder = path.parents[1].name
    return Name.of(path).entities.get("ses") or (folder.removeprefix("ses-") if folder.startswith("ses-") else None)


def _is_before(first: str | None, second: str | None) -> bool:
    """Only labels that differ in their numbers alone have an order: post comes before pre in the alphabet."""
    alike = re.sub(r"\d+", "0", first or "") == re.sub(r"\d+", "0", second or "")
    return alike and _numbers(first) < _numbers(second)


def _numbers(label: str | None) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", label or "")]
