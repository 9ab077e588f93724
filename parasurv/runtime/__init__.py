"""What every other part stands on: errors, compilation, threads and plain state."""
