"""The networks as their papers describe them, for `dtidl train --size paper`. None has shipped weights."""

from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.published.dodti import DoDTI
from dtidl_bids.estimators.published.flexdti import FlexDTI
from dtidl_bids.estimators.published.superdti import SuperDTI
from dtidl_bids.estimators.published.transformer import TransformerDTI

PUBLISHED: dict[str, type[Network]] = {kind.name: kind for kind in (DoDTI, FlexDTI, TransformerDTI, SuperDTI)}
