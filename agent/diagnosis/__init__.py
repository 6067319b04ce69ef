"""What `diag` gathers for support."""
