"""The `bcdf` command: arguments, progress, summaries and exit codes."""
