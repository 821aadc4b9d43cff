"""The text of a summary."""
