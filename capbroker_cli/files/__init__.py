"""Users' files in JSON, YAML and TOML, read with the line of each value."""
