"""The public results classes, which join the numbers of a fit to its reports."""
