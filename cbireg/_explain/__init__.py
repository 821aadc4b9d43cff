"""The account of why rows were rejected, which ``explain`` gives.

``columns`` gathers the variables to search, and ``rules`` looks for a condition on one of them that
sets some rows apart. ``grouping`` uses those to part the rejected rows into groups, and ``traits``
describes each group and gives advice. ``explanation`` runs these steps and prints the result.
``report`` is the base of that and of the report on populations, which uses the same search.
``picture`` has the numbers of the plot of populations.
"""
