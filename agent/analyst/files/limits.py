"""How much of a file is read. docs/files.md states these."""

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
SAMPLE_ROWS = 400  # from which the layout is told
