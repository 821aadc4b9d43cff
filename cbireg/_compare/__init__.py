"""Several fits side by side, which ``compare`` gives.

``lineup`` reads which methods to fit, ``column`` reads the figures of each fit, and ``table``
prints them. ``comparison`` is the public class, which ``lines`` and ``cross_validation`` serve.
"""
