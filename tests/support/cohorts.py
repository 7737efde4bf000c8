"""A cohort's derivatives of any size, made by copying one processed subject's with other numbers."""

import itertools
import json
import shutil

import numpy as np


def multiply(source, label, output, metrics, sessions=("",)):
    """Subjects 0000, 0001, ... in `output`, each with its entry of `metrics` over the original's."""
    (path,) = (source / "logs" / f"sub-{label}").glob("*_record.json")
    record = json.loads(path.read_text())
    wanted = [
        *source.glob(f"sub-{label}/dwi/*profiles_tractography.csv"),
        *source.glob(f"sub-{label}/dwi/*scalarstats.tsv"),
        *source.glob(f"sub-{label}/figures/*thumbnail*"),
    ]
    for (number, own), session in itertools.product(enumerate(metrics), sessions):

        def renamed(name, subject=f"sub-{number:04d}", session=session):
            name = str(name).replace(f"sub-{label}", subject)
            if session:
                name = name.replace(f"{subject}_", f"{subject}_ses-{session}_").replace("/dwi/", f"/ses-{session}/dwi/")
            return name

        for file in [*wanted, path]:
            target = output / renamed(file.relative_to(source))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
        changes = {
            "entities": {"sub": f"{number:04d}"} | ({"ses": session} if session else {}),
            "files": [*map(renamed, record["files"])],
            "metrics": record["metrics"] | own,
        }
        target.write_text(json.dumps(record | changes))


def jittered(metrics, count):
    rng = np.random.default_rng(0)
    return [{name: value * rng.normal(1, 0.02) for name, value in metrics.items()} for _ in range(count)]
