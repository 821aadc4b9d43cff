"""Clusters and their activation."""
