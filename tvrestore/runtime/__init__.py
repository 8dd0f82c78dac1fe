"""The process that the work runs in: its threads, its heap, and cancelling."""
