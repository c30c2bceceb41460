"""What a grid is: elements, events, the scenario and their validation."""
