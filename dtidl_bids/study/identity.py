"""Visits that pass for independent people, because each has an ID of its own."""

import re
from collections import Counter

import numpy as np
from scipy import stats

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.stats.profiles import known_mean
from dtidl_bids.stats.regression import sample_of
from dtidl_bids.stats.visits import People

PERSON_HEADINGS = re.compile(
    r"((person|patient|participant|subject|subj|individual|proband|animal)[\W_]?(id|code|no|num(ber)?|name|label)?"
    r"|mrn|ptid|rid|pid|id)",
    re.I,
)
# A column of people has at least this many, and few IDs to each. A site or a group has more.
MIN_PEOPLE = 4
MAX_VISITS = 12
# Of the scans that share a value, the share whose most similar scan has it too.
ALIKE = 0.4
ALIKE_P = 1e-4


def require_separate_people(ids: list[str], columns: dict[str, list[str]], values: Array, sites: list[Array]) -> None:
    """Asks about a column that repeats over IDs, if its heading names people or the scans that share a value are as
    alike as one person's. `values` is (scans, places), and `sites` are the model's categories. All go by scan."""
    first = People.named(ids).first_scans
    stems = [re.sub(r"([-_. ][^-_. ]*|(?<=\d)[A-Za-z]+\d*)$", "", name) for name in ids]
    candidates = {name: np.array(cells)[first] for name, cells in (columns | {"": stems}).items()}
    candidates = {name: cells for name, cells in candidates.items() if _could_be_people(cells)}
    suspects = [name for name in candidates if PERSON_HEADINGS.fullmatch(name)]
    if not suspects and candidates:
        nearest = _most_similar(values[first])
        # Small sites make scans alike too, and in the model they are allowed for.
        shares = {
            name: _likeness(cells, nearest)
            for name, cells in candidates.items()
            if not any(_same_groups(cells, site[first]) for site in sites)
        }
        suspects = sorted((name for name in shares if shares[name] >= ALIKE), key=lambda name: -shares[name])
    if not suspects:
        return
    name, cells = suspects[0], candidates[suspects[0]]
    value, _ = Counter(filter(None, cells)).most_common(1)[0]
    one, other = np.array(ids)[first][cells == value][:2]
    sign = f"share their {name} ({value})" if name else "begin alike, and their scans are as alike as one person's"
    remedy = f"give --person {name}" if name else "add a column that says whose each scan is, and give it as --person"
    raise DataError(
        f"{one} and {other}, and others like them, {sign}. Visits are not independent people: if these are visits, "
        f"{remedy}. If each ID is another person, give --person subjectID"
    )


def _could_be_people(cells: Array) -> bool:
    counts = Counter(filter(None, cells))
    return len(counts) >= MIN_PEOPLE and len(counts) < counts.total() <= MAX_VISITS * len(counts)


def _same_groups(one: Array, other: Array) -> bool:
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def _most_similar(values: Array) -> Array:
    """For each scan, the other whose departures from the usual profile correlate best with its own."""
    values = sample_of(values)
    departures = np.nan_to_num(values - known_mean(values, axis=0))
    departures /= np.linalg.norm(departures, axis=0).clip(1e-300)
    # A group or a site moves a whole profile, while its shape is the person's own.
    departures -= departures.mean(axis=1, keepdims=True)
    departures /= np.linalg.norm(departures, axis=1, keepdims=True).clip(1e-300)
    similarity = departures @ departures.T
    np.fill_diagonal(similarity, -np.inf)
    return similarity.argmax(axis=1)


def _likeness(cells: Array, nearest: Array) -> float:
    """Zero where chance could give as much."""
    counts = Counter(filter(None, cells))
    others = np.array([counts[cell] - 1 for cell in cells])
    sharing = others > 0
    alike = int((cells[nearest] == cells)[sharing].sum())
    by_chance = others[sharing].mean() / (len(cells) - 1)
    # Two scans are often each other's nearest, which is one coincidence and not two.
    p = stats.binom.sf((alike + 1) // 2 - 1, (sharing.sum() + 1) // 2, by_chance)
    return alike / sharing.sum() if p < ALIKE_P else 0.0
