"""Which rows to keep, and the proof that the others may go."""
