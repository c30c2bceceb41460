"""The DGUs' side: converters, laws, limits, stepping and ports."""
