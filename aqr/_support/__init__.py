"""What every part may use: option checks, limits, splits of the rows, threads and progress."""
