"""Real scans as the package holds them."""

from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import describe
from tests.support import real


def load(dataset, pattern=""):
    return describe(Dataset(real.DATA / dataset), real.series(dataset, pattern), 50).load()
