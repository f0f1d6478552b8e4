"""Loss models, impairments, the drop bound and the proxy role."""
