"""What every other part rests on: errors, owned tasks, the clock and edits to JSON text."""
