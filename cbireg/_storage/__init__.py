"""Fits as versioned plain records, in files and in pickles.

``record`` turns an object into dicts, lists and arrays, by the kinds of value that ``own``,
``plain`` and ``foreign`` describe. ``archive`` writes that as a zip file, and ``files`` has
``save`` and ``load``. ``legacy`` opens the pickles of 0.1.0, and ``former`` finds the classes that
old pickles name.
"""
