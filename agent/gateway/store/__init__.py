"""What the agent keeps on disk. It takes and gives plain values, and knows no model."""
