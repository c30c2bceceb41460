"""CSV files as meters and spreadsheets save them: profiles, and tables of elements."""
