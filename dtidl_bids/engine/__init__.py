"""Steps on nipype: their graph, cache, workers and memory. It knows nothing of MRI."""

import os

# nipype asks a server for its latest version as it loads, unless told not to.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
