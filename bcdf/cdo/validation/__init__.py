"""A structure tested on scenarios that did not shape it."""
