"""Several populations in one table, each with a line of its own.

``mixture``    fits mixtures of lines, by the EM algorithm run as IRLS
``screen``     has the cheap tests that spare most fits the search
``search``     starts them from splits of the rows, and chooses the number of lines
``distinct``   tells separate populations from one with a skew, a curve or levels
``influence``  gives each row's influence on the lines, for their standard errors

The numbers are in `cbireg._core.constants`. Everything here is in the coordinates of a `Problem`.
"""
