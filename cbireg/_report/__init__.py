"""Tables and plots. They read a `Fitted`, and are no part of it."""
