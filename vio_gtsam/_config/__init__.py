"""Settings: the schema, with its defaults, units and meanings."""
