"""The shell around the pipeline while it runs: clocks, threads, sockets."""
