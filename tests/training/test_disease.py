import nibabel as nib
import numpy as np
import pytest
import torch

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.cli.training_inputs import lesion_shapes
from dtidl_bids.estimators.parameters import fractional_anisotropy, mean_attenuation
from dtidl_bids.training import disease
from dtidl_bids.training.anatomy import Patch

WHITE_MATTER = torch.tensor([0.7, 0, 0.6, 0, 0, 0, 0]).view(7, 1, 1, 1).repeat(1, 16, 16, 16)
PATCH = Patch(WHITE_MATTER, torch.ones(1, 16, 16, 16), np.full(3, 2.0))


@pytest.mark.parametrize(
    ("odds", "md_range", "most_fa"),
    [((1, 0, 0, 0), (1.1, 2.5), 0.95), ((0, 1, 0, 0), (2, 3.76), 0.6), ((0, 0, 1, 0), (0.39, 0.85), 1.15)],
    ids=["confluent", "cavity", "restricted"],
)
def test_each_disease_changes_md_and_fa_its_own_way(tmp_path, monkeypatch, odds, md_range, most_fa):
    mask = np.zeros((40, 40, 40), dtype=np.uint8)
    mask[5:30, 5:30, 5:30] = 1
    nib.save(nib.Nifti1Image(mask, np.eye(4)), tmp_path / "lesion.nii.gz")
    monkeypatch.setattr(disease, "ODDS", odds)
    for seed in range(4):
        added = disease.draw_disease(PATCH, lesion_shapes(tmp_path), np.random.default_rng(seed))
        worst = added.abs().sum(dim=0).argmax()
        healthy, ill = (maps.flatten(1)[None, :, worst] for maps in (WHITE_MATTER, WHITE_MATTER + added))
        assert md_range[0] < mean_attenuation(ill) / mean_attenuation(healthy) < md_range[1]
        assert fractional_anisotropy(ill) / fractional_anisotropy(healthy) < most_fa


def test_a_folder_with_no_lesion_is_refused(tmp_path):
    with pytest.raises(BadFileError, match="no NIfTI mask"):
        lesion_shapes(tmp_path)
    nib.save(nib.Nifti1Image(np.zeros((4, 4, 4), dtype=np.uint8), np.eye(4)), tmp_path / "empty.nii")
    with pytest.raises(BadFileError, match="hold a lesion"):
        lesion_shapes(tmp_path)
