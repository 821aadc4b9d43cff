"""Layer 3: results, inference, summary tables and plots."""
