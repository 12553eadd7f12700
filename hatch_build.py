"""The build hook that puts the compiled loops in the wheel. It needs Numba, and no C compiler.

``HATCH_BUILD_NO_HOOKS=1`` skips it, and each loop is then compiled at its first use.
"""

import subprocess
import sys
from pathlib import Path
from types import ModuleType

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

#: The command that compiles. With -B it leaves no bytecode in the source.
COMMAND = [sys.executable, "-B", __file__]


class PrecompileHook(BuildHookInterface):
    def initialize(self, version, build_data):
        if subprocess.run(COMMAND).returncode:
            self.app.display_warning("the loops were not compiled, so the first run will be slower")
        build_data["artifacts"].append("/gpdask/backend/machine_code/*.pickle")


if __name__ == "__main__":
    # These two packages' __init__ import xarray and Dask, which the loops and the build lack.
    for name in ("gpdask", "gpdask.backend"):
        sys.modules[name] = ModuleType(name)
        sys.modules[name].__path__ = [str(Path(__file__).parent.joinpath(*name.split(".")))]
    from gpdask.backend.precompile import main

    main(COMMAND)
