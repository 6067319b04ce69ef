"""For the technician: what to configure, and what is wrong with an installation."""
