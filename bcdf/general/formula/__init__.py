"""From the text of a formula to the library's outcomes."""
