"""Where a tract runs in a healthy brain: its streamlines in the tensor template."""

from collections.abc import Sequence

import numpy as np

from dtidl_bids.compute.device import CPU, map_chunks
from dtidl_bids.core.tensor import from_fa_components
from dtidl_bids.registration.channels import FA, SHAPE, TISSUE, Channels
from dtidl_bids.registration.warp import Warp
from dtidl_bids.tracts import guided
from dtidl_bids.tracts.courses import MIRROR
from dtidl_bids.tracts.rules import Rule
from dtidl_bids.tracts.streamlines import Streamlines

# The FA that the template's relative FA of 1 stands for: that of the densest tracts in the training heads.
DENSEST_FA = 0.75
# For each course. The template has no noise, so fewer streamlines than in a scan fill a tract.
QUOTA = 5
# Every scan must get the same streamlines, whatever its own seed.
SEED = 0
MIN_STREAMLINES = 50


def expected_tracts(rules: Sequence[Rule], template: Channels) -> dict[str, Streamlines]:
    """By name, in MNI mm. The template is symmetric, and so that left and right compare, its tracts are too."""
    terrain = _terrain(template)
    twins = list(dict.fromkeys(map(_left_twin, rules)))
    tracked = dict(zip(twins, map_chunks(lambda rule: _track(rule, terrain), twins, CPU), strict=True))
    return {rule.name: tracked[rule] if rule in tracked else _mirror_image(tracked[_left_twin(rule)]) for rule in rules}


def _terrain(template: Channels) -> guided.Terrain:
    """Averaging heads rounds their tensors, so each is given back the heads' mean FA."""
    tissue = template.images[TISSUE] > 0.5
    shape = template.images[SHAPE][:, tissue].T
    fa = (DENSEST_FA * template.images[FA][tissue]).clip(0, 0.95)
    tensors = np.zeros((*tissue.shape, 6), dtype=np.float32)
    tensors[tissue] = 1e-3 * from_fa_components(shape * (fa / np.linalg.norm(shape, axis=1).clip(1e-3))[:, None])
    return guided.Terrain.of(tensors, tissue, template.affine)


def _left_twin(rule: Rule) -> Rule:
    """The rule whose streamlines, mirrored, are those of a right tract. Any other tract is its own twin."""
    assert rule.corridor
    on_the_right = all(x > 0 for x, _, _ in rule.corridor.core)
    return rule.mirrored(rule.name.replace("Right", "Left", 1)) if on_the_right else rule


def _track(rule: Rule, terrain: guided.Terrain) -> Streamlines:
    """In MNI mm. A tract that the template's tensors do not show gets the courses of its rule."""
    assert rule.corridor
    found = guided.track(rule, terrain, Warp.identity((2, 2, 2), np.eye(4)), SEED, QUOTA).in_template
    if len(found) >= MIN_STREAMLINES:
        return found
    rng = np.random.default_rng(SEED)
    courses = rule.corridor.draw(guided.COURSES * QUOTA, rng)
    aside = rng.normal(0, rule.corridor.radius / 4, (len(courses), 3))
    return Streamlines(courses.points + np.repeat(aside, courses.counts, axis=0).astype(np.float32), courses.counts)


def _mirror_image(streamlines: Streamlines) -> Streamlines:
    return Streamlines(streamlines.points * MIRROR.astype(np.float32), streamlines.counts)
