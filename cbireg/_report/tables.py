"""The place where a pickle of one of a summary's tables, made before 0.4, looks for its class."""

from cbireg._tables import Table

__all__ = ["Table"]
