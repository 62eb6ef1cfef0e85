"""How the wheel is tagged. Only the build loads this module, as pyproject.toml tells it to."""

import sysconfig

from setuptools.command.bdist_wheel import bdist_wheel


class StableAbiWheel(bdist_wheel):
    """One wheel for Python 3.11 and later, except on free-threaded Python.

    That has no stable ABI, and setuptools refuses the tag there. The kernels do not compile either, and are left out.
    """

    def initialize_options(self) -> None:
        super().initialize_options()
        if not sysconfig.get_config_var("Py_GIL_DISABLED"):
            self.py_limited_api = "cp311"
