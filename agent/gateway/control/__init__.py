"""How commands reach a running agent: the control socket and the status report."""
