"""The simulators of secondary control: its controllers, and the links between them."""
