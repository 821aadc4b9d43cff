"""Layer 5: fitting methods side by side."""
