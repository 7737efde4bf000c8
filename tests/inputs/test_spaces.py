import nibabel as nib
import numpy as np
import pytest
import requests

from dtidl_bids.base.errors import MissingFileError
from dtidl_bids.inputs.spaces import find_spaces


class Download:
    status_code, ok = 200, True

    def __init__(self, content):
        self.content, self.headers = content, {"content-length": len(content)}

    def iter_content(self, size):
        yield self.content


def test_an_interrupted_download_is_fetched_again(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise requests.ConnectionError

    path = tmp_path / "tpl-MNI152NLin2009cAsym/tpl-MNI152NLin2009cAsym_res-02_T1w.nii.gz"
    path.parent.mkdir()
    nib.Nifti1Image(np.random.default_rng(0).random((9, 9, 9)), np.eye(4)).to_filename(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:3000])
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    monkeypatch.setattr(requests, "get", offline)
    with pytest.raises(MissingFileError, match="cut short"):
        find_spaces(("MNI152NLin2009cAsym:res-2",))
    assert path.read_bytes() == whole[:3000]
    monkeypatch.setattr(requests, "get", lambda *_, **__: Download(whole))
    assert find_spaces(("MNI152NLin2009cAsym:res-2",))[0].t1.read_bytes() == whole
