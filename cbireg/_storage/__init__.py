"""Fits as versioned plain records, in files and in pickles."""
