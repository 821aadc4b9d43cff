"""The text of a summary.

``summary`` puts it together, and ``rows`` names and ranks the rows that it mentions. ``anova``,
``clusters`` and ``rival`` write the sections on those. `cbireg._tables` lays the result out as
text, HTML or LaTeX.
"""
