import os
import shutil
from pathlib import Path

import pytest


def needs_program(*names):
    """The path of the first of `names` that is installed; without any, the test is skipped.

    A name may also be the absolute path of a file that a system package brings.
    """
    __tracebackhide__ = True
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
    for name in map(str, names):
        if found := name if os.path.isabs(name) and Path(name).exists() else shutil.which(name, path=search_path):
            return found
    pytest.skip(f"needs {' or '.join(map(str, names))}, which .ci/run installs")
