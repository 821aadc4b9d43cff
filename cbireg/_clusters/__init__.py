"""Clusters of rows and their activation, which CBI and CMR share.

``linkage`` cuts a complete-linkage tree into one main cluster and some minor ones, and extends the
clusters of a sample to a large table. ``activation`` gives each minor cluster a trial fit, and lets
it into the final fit if it moves that fit little. ``clustering`` is the public record of a tree.
"""
