"""From the user's frames, weights and identifiers to validated arrays.

`design.Design` is the result: finite model columns and responses, with their labels kept aside. It
comes from ``arrays`` for the class form, and from `cbireg._formula` for a formula. ``table`` reads
any kind of frame, ``values`` and ``text`` tell numbers from levels, and ``zeros`` mends zeros that
are not quite 0. ``selection`` has the options about data, of which ``weights`` reads the three
kinds of weight, and ``ids`` and ``absorbed`` the factors. ``aliases`` serves ``collinear="drop"``.
"""
