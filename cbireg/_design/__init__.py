"""Layer 2: from formula and frame to validated arrays, with the labels kept aside."""
