"""`./run package`: Tardis with its Python and its CRIU, as a tarball and as the DaemonSet's image.

It is made from Debian's packages, conda-forge's and PyPI's. Each part is kept in a cache.
"""

from pathlib import Path

# Where it is on a node. The programs in it name this path.
PREFIX = Path("/opt/tardis-node")
INSIDE = PREFIX.relative_to("/")
