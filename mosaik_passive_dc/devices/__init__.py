"""What each thing in a grid does, as equations. Nothing here knows how it is stepped."""
