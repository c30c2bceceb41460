"""The DC load flow of a grid with its DGUs: where it comes to rest."""
