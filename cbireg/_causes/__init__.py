"""Which of a rejected row's values is wrong, and why.

``equation``   evaluates the fitted formula at other values of the data's own variables
``bulk``       describes how those variables are distributed in the rows kept
``expected``   joins the two, to say what a row's other values predict for one of them
``blame``      picks the values at fault
``repairs``    tries typos and swaps on them, and ``units`` the factors that rows share
``choice``     keeps the repairs that chance would seldom equal
``diagnosis``  runs these steps, and ``findings`` holds and words the result

Arrays of values are (k, m), for k variables in m rows. These words have a fixed sense here:

fault
    A value that is blamed for its row's rejection.
slip
    A way in which values go wrong, such as a factor of 2.54 in the heights.
repair
    A slip, with the faults that undoing it would mend.
"""
