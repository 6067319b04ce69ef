"""What the default model is made of: past days on the local clock, and what they suggest."""
