"""The start of the ``gpdask`` command, which reads the arguments before anything heavy is imported.

It lies outside the package because importing any part of that imports xarray, to register the
accessor, and ``gpdask --help`` should not wait for it.
"""

__version__ = "0.1.0"
