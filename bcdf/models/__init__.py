"""Problems that a config file can describe, each stated for the one solver."""
