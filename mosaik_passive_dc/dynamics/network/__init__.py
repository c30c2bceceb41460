"""The network's side: circuit, stages, switching and step lengths."""
