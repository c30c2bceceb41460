"""What the import of a pandapower network builds on."""
