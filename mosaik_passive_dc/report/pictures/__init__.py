"""What is drawn: charts as data, and the figures that matplotlib makes."""
