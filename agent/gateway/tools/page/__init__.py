"""The page that `status --report` writes: its values, its sections, and how they are read."""
