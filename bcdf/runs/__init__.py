"""A run on files: its config, folder, checkpoints, result and report."""
