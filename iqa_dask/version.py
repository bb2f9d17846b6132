"""The version of this release. It has a module of its own, so that no other has to import the package's root."""

__version__ = "0.3.0"
