"""Sets the limits on a user's file. docs/files.md states them."""

LARGEST_BYTES = 1 << 30  # unpacked
LARGEST_WORKBOOK_BYTES = 1 << 28
MOST_LINES = 12_000_000
LONGEST_LINE = 64 * 1024
MOST_COLUMNS = 2000
MOST_CELLS = 100_000_000
MOST_REGISTERS = 256
MOST_STEPS = 12_000_000
MOST_YEARS = 50
YEARS = range(1980, 2200)
LARGEST_VALUE = 1e15
SAMPLE_ROWS = 400  # The layout is judged from this many rows.
