"""Build what every test needs, so that no test's time limit has to cover it."""

import sys

from integration.testbed import images, node
from integration.testbed.cache import BuildError

try:
    node.venv_layer()
    images.get("python")
except (BuildError, node.CommandError) as error:
    sys.exit(f"testbed: {error}")
