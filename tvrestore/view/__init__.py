"""The local page of `tvrestore view`. It runs the same jobs as the command."""
